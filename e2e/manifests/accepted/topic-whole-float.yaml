apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: topic-whole-float
spec:
  brokerRef: {name: main}
  kafka: {partitions: 6.0}
