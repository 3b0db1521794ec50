# spec.rabbitmq.routingKey
apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: topic-routing-key-with-wildcard
spec:
  brokerRef: {name: main}
  rabbitmq: {routingKey: "orders.*"}
