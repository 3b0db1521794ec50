# A shared subscription to a topic and all beneath it, and a Mosquitto user that reaches only those.
apiVersion: v1
kind: Secret
metadata: {name: admin}
stringData: {username: admin, password: change-me}
---
apiVersion: weir.dev/v1
kind: Broker
metadata: {name: main}
spec:
  mqtt: {url: "mqtt://localhost:1883"}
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
      mqtt: {topicFilters: ["shop/orders/#"]}
