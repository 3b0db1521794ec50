# spec.routes[0]: set exactly one of produce, consume and backends
apiVersion: weir.dev/v1
kind: ApiEndpoint
metadata:
  name: endpoint-idle-route
spec:
  podSelector: {}
  subscriptions: [app]
  routes: [{path: /orders}]
