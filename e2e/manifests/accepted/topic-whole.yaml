apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: topic-whole
  labels: {app.kubernetes.io/name: shop, empty: ""}
  annotations: {Example.com/Note: any text}
spec:
  brokerRef: {name: main, namespace: platform}
  topicName: Shop.Orders_v1
  retention: 1h30m
  deletionPolicy: Delete
  kafka:
    partitions: 6
    replicas: 3
    config: {cleanup.policy: compact, retention.bytes: 10737418240, preallocate: "true"}
  grants: [{namespace: finance, access: [Consume, Produce]}]
