apiVersion: weir.dev/v1
kind: Subscription
metadata:
  name: subscription-for-queues
spec:
  serviceAccountName: billing
  consume:
    - topic: orders
      rabbitmq: {routingKeys: ["orders.*"], queueType: Classic}
      mqtt: {topicFilters: ["orders/+/paid", "orders/eu/#"]}
      solace: {topicSubscriptions: ["orders/eu*/>"]}
