apiVersion: weir.dev/v1
kind: Broker
metadata: {name: main}
spec: {embedded: {}}
---
apiVersion: weir.dev/v1
kind: Topic
metadata: {name: orders}
spec: {brokerRef: {name: main}}
---
apiVersion: v1
kind: Secret
metadata: {name: billing-key}
stringData: {apiKey: change-me}
---
apiVersion: weir.dev/v1
kind: Subscription                 # a subscription to a plan
metadata: {name: billing}
spec:
  credentials: {apiKey: {secretName: billing-key}}
  gravitee: {subscriptionId: 6f0c1d52-8a3e-4b7f-9c21-5d4e3f2a1b09}
  produce: [{topic: orders}]
  consume: [{topic: orders, qos: AtLeastOnce}]
---
apiVersion: weir.dev/v1
kind: ApiEndpoint                  # a message API
metadata: {name: shop}
spec:
  dialect: Gravitee
  exposure: Cluster
  subscriptions: [billing]
  gravitee: {httpGet: {metadataInPayload: true}}
  routes:
    - {path: /orders, produce: {topic: orders, key: "{#jsonPath(#message.content, '$.sku')}"}}
    - {path: /orders, consume: {topic: orders}}
