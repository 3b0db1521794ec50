# Managed needs adminSecretName
apiVersion: weir.dev/v1
kind: Broker
metadata:
  name: broker-managed-without-admin
spec:
  kafka: {bootstrapServers: ["kafka:9092"]}
  accessControl: Managed
