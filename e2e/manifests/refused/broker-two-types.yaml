# spec: set exactly one of
apiVersion: weir.dev/v1
kind: Broker
metadata:
  name: broker-two-types
spec:
  kafka: {bootstrapServers: ["kafka:9092"]}
  embedded: {}
