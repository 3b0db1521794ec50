apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: topic-null-fields
spec:
  brokerRef: {name: main}
  retention:
  kafka: null
  deletionPolicy: ~
