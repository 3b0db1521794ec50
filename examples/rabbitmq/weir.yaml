# An exchange, a quorum queue bound to it, and a user that reaches only those.
apiVersion: v1
kind: Secret
metadata: {name: admin}
stringData: {username: admin, password: change-me}
---
apiVersion: weir.dev/v1
kind: Broker
metadata: {name: main}
spec:
  rabbitmq: {url: "amqp://localhost:5672/%2f", managementUrl: "http://localhost:15672"}
  adminSecretName: admin
---
apiVersion: weir.dev/v1
kind: Topic
metadata: {name: orders}
spec:
  brokerRef: {name: main}
  retention: 7d
  topicName: shop.orders
  rabbitmq: {exchangeType: topic, routingKey: orders.created}
---
apiVersion: weir.dev/v1
kind: Subscription
metadata: {name: billing}
spec:
  serviceAccountName: billing
  produce: [{topic: orders}]
  consume:
    - topic: orders
      rabbitmq: {routingKeys: ["orders.*"]}
