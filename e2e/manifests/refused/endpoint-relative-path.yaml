# routes[0].path: "orders" does not match
apiVersion: weir.dev/v1
kind: ApiEndpoint
metadata:
  name: endpoint-relative-path
spec:
  podSelector: {}
  subscriptions: [app]
  routes: [{path: orders, consume: {topic: orders}}]
