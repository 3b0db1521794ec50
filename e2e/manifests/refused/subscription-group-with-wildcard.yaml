# spec.consume[0].group
apiVersion: weir.dev/v1
kind: Subscription
metadata:
  name: subscription-group-with-wildcard
spec:
  serviceAccountName: app
  consume: [{topic: orders, group: "*"}]
