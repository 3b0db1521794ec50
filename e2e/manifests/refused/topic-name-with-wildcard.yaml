# spec.topicName
apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: topic-name-with-wildcard
spec:
  brokerRef: {name: main}
  topicName: shop/#
