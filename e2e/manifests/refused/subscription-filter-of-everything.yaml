# spec.consume[0].mqtt.topicFilters[0]
apiVersion: weir.dev/v1
kind: Subscription
metadata:
  name: subscription-filter-of-everything
spec:
  serviceAccountName: billing
  consume: [{topic: orders, mqtt: {topicFilters: ["#"]}}]
