# One topic, read in two ways. docs/delivery.md calls it.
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
  schema:
    value:
      jsonSchema:
        type: object
        required: [total]
        properties: {total: {type: number}}
---
apiVersion: weir.dev/v1
kind: Topic
metadata: {name: orders-dead}
spec:
  brokerRef: {name: main}
---
# Polls or streams the orders, and may send dead letters back.
apiVersion: weir.dev/v1
kind: Subscription
metadata: {name: shop}
spec:
  serviceAccountName: shop
  produce: [{topic: orders}]
  consume:
    - {topic: orders, ordering: Key}
    - {topic: orders-dead}
---
# Has the large orders posted to it.
apiVersion: weir.dev/v1
kind: Subscription
metadata: {name: audit}
spec:
  serviceAccountName: audit
  consume:
    - topic: orders
      filter: message.json.total > 100
      push: {url: "http://localhost:8080/audit"}
      maxDeliveries: 3
      deadLetterTopic: orders-dead
