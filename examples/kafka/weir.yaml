# A topic, and a SCRAM user that reaches only it. The admin must be allowed to manage topics, ACLs
# and users. For a Kafka with no authentication, leave out adminSecretName.
apiVersion: v1
kind: Secret
metadata: {name: admin}
stringData: {username: admin, password: change-me}
---
apiVersion: weir.dev/v1
kind: Broker
metadata: {name: main}
spec:
  kafka: {bootstrapServers: ["localhost:9092"]}
  adminSecretName: admin
---
apiVersion: weir.dev/v1
kind: Topic
metadata: {name: orders}
spec:
  brokerRef: {name: main}
  retention: 7d
  kafka: {partitions: 3}
---
apiVersion: weir.dev/v1
kind: Subscription
metadata: {name: billing}
spec:
  serviceAccountName: billing
  produce: [{topic: orders}]
  consume: [{topic: orders}]
