# spec.rateLimit.rate
apiVersion: weir.dev/v1
kind: ApiEndpoint
metadata:
  name: shop
spec:
  subscriptions: [app]
  rateLimit: {rate: 0}
