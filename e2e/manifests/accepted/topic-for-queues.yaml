apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: topic-for-queues
spec:
  brokerRef: {name: main}
  topicName: shop/orders
  allowUnroutable: true
  rabbitmq: {exchangeType: direct, routingKey: orders.created}
  solace: {deliveryMode: Direct, maxMessageSize: 65536}
