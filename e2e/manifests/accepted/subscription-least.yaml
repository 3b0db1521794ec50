apiVersion: weir.dev/v1
kind: Subscription
metadata:
  name: subscription-least
spec:
  serviceAccountName: app
