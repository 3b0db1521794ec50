# spec.credentials.apiKey.secretName
apiVersion: weir.dev/v1
kind: Subscription
metadata:
  name: shop
spec:
  credentials: {apiKey: {}}
