# "kafka:9092" is not a list; put it in [brackets]
apiVersion: weir.dev/v1
kind: Broker
metadata:
  name: broker-server-not-listed
spec:
  kafka: {bootstrapServers: "kafka:9092"}
