apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: topic-least
spec:
  brokerRef: {name: main}
