apiVersion: weir.dev/v1
kind: ApiEndpoint
metadata:
  name: endpoint-gravitee
spec:
  podSelector: {}
  subscriptions: [app]
  dialect: Gravitee
  gravitee:
    entrypoints: [HttpGet, HttpPost, WebSocket]
    httpGet: {messagesLimitCount: 20, messagesLimitDuration: 0s}
    websocket: {publisher: false}
  routes:
    - {path: "/orders/{key}", produce: {topic: orders, routingKey: "{key}"}}
    - {path: "/orders/{key}", consume: {topic: orders, routingKey: "{key}"}}
