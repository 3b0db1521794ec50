# spec.produce[0]: "orders" is not a mapping
apiVersion: weir.dev/v1
kind: Subscription
metadata:
  name: subscription-bare-topic
spec:
  serviceAccountName: app
  produce: [orders]
