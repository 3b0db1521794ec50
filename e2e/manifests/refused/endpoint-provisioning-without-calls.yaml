# spec.provisioning
apiVersion: weir.dev/v1
kind: ApiEndpoint
metadata: {name: shop}
spec:
  subscriptions: [billing]
  provisioning: {brokerRef: {name: main}}
