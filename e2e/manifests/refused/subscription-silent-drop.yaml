# spec.consume[0]: maxDeliveries needs deadLetterTopic
apiVersion: weir.dev/v1
kind: Subscription
metadata: {name: subscription-silent-drop}
spec:
  consume: [{topic: orders, maxDeliveries: 3}]
