# Point these at your Kafka. The user must be allowed to manage topics, ACLs and SCRAM users.
apiVersion: v1
kind: Secret
metadata: {name: kafka-admin}
stringData: {username: admin, password: change-me}
---
apiVersion: weir.dev/v1
kind: Broker
metadata: {name: main}
spec:
  kafka: {bootstrapServers: ["kafka:9092"]}
  adminSecretName: kafka-admin
---
apiVersion: weir.dev/v1
kind: Topic
metadata: {name: orders}
spec:
  brokerRef: {name: main}
  retention: 7d
  kafka: {partitions: 3}
