# bootstrapServers[0]: "kafka" does not match
apiVersion: weir.dev/v1
kind: Broker
metadata:
  name: broker-server-without-port
spec:
  kafka: {bootstrapServers: [kafka]}
