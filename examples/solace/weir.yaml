# A queue that subscribes to a topic and all beneath it, and a client username that owns it.
apiVersion: v1
kind: Secret
metadata: {name: admin}
stringData: {username: admin, password: change-me}
---
apiVersion: weir.dev/v1
kind: Broker
metadata: {name: main}
spec:
  solace: {amqpUrl: "amqp://localhost:5672", sempUrl: "http://localhost:8080", vpn: default}
  adminSecretName: admin
---
apiVersion: weir.dev/v1
kind: Topic
metadata: {name: orders}
spec:
  brokerRef: {name: main}
  retention: 7d
  topicName: shop/orders
---
apiVersion: weir.dev/v1
kind: Subscription
metadata: {name: billing}
spec:
  serviceAccountName: billing
  produce: [{topic: orders}]
  consume:
    - topic: orders
      solace: {topicSubscriptions: [shop/orders, "shop/orders/>"]}
