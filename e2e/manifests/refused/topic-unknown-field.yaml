# spec.retension: unknown field. Did you mean "retention"?
apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: topic-unknown-field
spec:
  brokerRef: {name: main}
  retension: 1d
