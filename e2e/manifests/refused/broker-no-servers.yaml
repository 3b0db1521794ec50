# bootstrapServers: the list has 0 entries; give 1 or more
apiVersion: weir.dev/v1
kind: Broker
metadata:
  name: broker-no-servers
spec:
  kafka: {bootstrapServers: []}
