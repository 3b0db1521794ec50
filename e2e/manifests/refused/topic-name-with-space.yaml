# topicName: "orders " does not match
apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: topic-name-with-space
spec:
  brokerRef: {name: main}
  topicName: "orders "
