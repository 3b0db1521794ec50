apiVersion: weir.dev/v1
kind: Subscription
metadata: {name: subscription-delivery}
spec:
  consume:
    - topic: orders
      maxDeliveries: 3
      deadLetterTopic: orders-dead
      ordering: Key
      filter: has(message.json.total) && message.json.total > 100
      clients: {max: 5, expiry: 1h}
      push: {url: "http://127.0.0.1:8080/orders", timeout: 5s, cloudEvents: Binary}
