# remove clientSecretName
apiVersion: weir.dev/v1
kind: Broker
metadata:
  name: broker-admin-and-client
spec:
  kafka: {bootstrapServers: ["kafka:9092"]}
  adminSecretName: admin
  clientSecretName: client
