# serviceAccountName: false is not text; put it in quotes
apiVersion: weir.dev/v1
kind: Subscription
metadata:
  name: subscription-yaml-boolean
spec:
  serviceAccountName: no
