# retention: unknown field. The fields here are
apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: topic-field-outside-spec
spec:
  brokerRef: {name: main}
retention: 1d
