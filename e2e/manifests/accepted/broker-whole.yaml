apiVersion: weir.dev/v1
kind: Broker
metadata:
  name: broker-whole
spec:
  kafka: {bootstrapServers: ["kafka-0.kafka:9093", "[::1]:9093"], saslMechanism: PLAIN}
  tls: {secretName: kafka-ca}
  adminSecretName: kafka-admin
  clientSecretName: kafka-client
  accessControl: Unmanaged
  allowedNamespaces:
    matchLabels: {team: shop}
    matchExpressions: [{key: tier, operator: Exists}, {key: zone, operator: In, values: [a]}]
  guestPrefix: ""
