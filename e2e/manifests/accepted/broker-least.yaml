apiVersion: weir.dev/v1
kind: Broker
metadata:
  name: broker-least
spec:
  kafka: {bootstrapServers: ["kafka:9092"]}
