# A broker that needs no installation: a durable log in the data folder of `weir dev`.
apiVersion: weir.dev/v1
kind: Broker
metadata: {name: main}
spec:
  embedded: {}
---
apiVersion: weir.dev/v1
kind: Topic
metadata: {name: orders}
spec:
  brokerRef: {name: main}
  retention: 7d
---
# One client, which may write and read that topic.
apiVersion: weir.dev/v1
kind: Subscription
metadata: {name: shop}
spec:
  serviceAccountName: shop
  produce: [{topic: orders}]
  consume: [{topic: orders}]
