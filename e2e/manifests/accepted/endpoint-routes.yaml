apiVersion: weir.dev/v1
kind: ApiEndpoint
metadata:
  name: endpoint-routes
spec:
  podSelector: {}
  subscriptions: [app]
  routes:
    - {path: "/orders/{region}", method: PUT, produce: {topic: orders, key: "{region}"}}
    - {path: /orders, consume: {topic: orders}}
