apiVersion: weir.dev/v1
kind: ApiEndpoint
metadata: {name: endpoint-whole-api}
spec:
  dialect: DMaaP
  basePath: /messaging
  subscriptions: [billing]
  provisioning: {brokerRef: {name: main}, maxTopics: 10, maxPartitions: 3, maxKeys: 0, retention: 1d}
  dmaap: {createOnPublish: true, filters: true, maxEmptyPollsPerMinute: 0, signatureLeeway: 1h}
