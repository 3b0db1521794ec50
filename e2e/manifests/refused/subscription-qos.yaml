# "ExactlyOnce" is not one of AtLeastOnce
apiVersion: weir.dev/v1
kind: Subscription
metadata:
  name: subscription-qos
spec:
  serviceAccountName: app
  consume: [{topic: orders, qos: ExactlyOnce}]
