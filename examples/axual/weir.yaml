apiVersion: weir.dev/v1
kind: Broker
metadata: {name: main}
spec: {embedded: {}}
---
apiVersion: weir.dev/v1
kind: Topic
metadata: {name: readings}
spec:
  brokerRef: {name: main}
  topicName: acme-main-dev-readings
  schema:
    value:
      avro: '{"type": "record", "name": "Reading", "fields": [{"name": "watts", "type": "int"}]}'
---
apiVersion: weir.dev/v1
kind: Subscription                 # an application
metadata: {name: billing}
spec:
  serviceAccountName: billing
  produce: [{topic: readings}]
  consume: [{topic: readings, group: acme-main-dev-org.acme.billing}]
---
apiVersion: weir.dev/v1
kind: ApiEndpoint
metadata: {name: proxy}
spec:
  dialect: Axual
  podSelector: {matchLabels: {app: billing}}
  subscriptions: [billing]
  axual:
    environments: {dev: default}
    topicPattern: acme-main-{environment}-{topic}
    groupPattern: acme-main-{environment}-{group}
