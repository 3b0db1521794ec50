# An exposed API in front of a topic and two HTTP services. docs/endpoints.md has calls to try.
apiVersion: weir.dev/v1
kind: Broker
metadata: {name: main}
spec:
  embedded: {}
---
apiVersion: weir.dev/v1
kind: Topic
metadata: {name: orders}
spec:
  brokerRef: {name: main}
---
apiVersion: v1
kind: Secret
metadata: {name: partner-key}
stringData: {apiKey: change-me}
---
apiVersion: weir.dev/v1
kind: Subscription
metadata: {name: partner}
spec:
  credentials:
    apiKey: {secretName: partner-key}
  produce: [{topic: orders}]
  consume: [{topic: orders}]
---
apiVersion: weir.dev/v1
kind: ApiEndpoint
metadata: {name: shop}
spec:
  exposure: Cluster
  subscriptions: [partner]
  callerRateLimit: {rate: 100}
  routes:
    - path: /orders/{region}
      method: POST
      requestSchema: {type: object, required: [item]}
      produce:
        topic: orders
        key: "{region}"
        headers: {sent-by: "{#subscription.name}"}
    - path: /orders
      consume: {topic: orders}
    - path: /customers/{id}
      timeout: 5s
      inputHeaders: [Accept-Language]
      backends:
        - {hosts: ["http://crm:8080"], urlPattern: "/people/{id}", group: person}
        - hosts: ["http://ledger:8080"]
          urlPattern: /balances/{id}
          allow: [total]
          circuitBreaker: {maxErrors: 5, openFor: 10s}
