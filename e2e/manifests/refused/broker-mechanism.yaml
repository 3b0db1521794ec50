# Did you mean "SCRAM-SHA-512"?
apiVersion: weir.dev/v1
kind: Broker
metadata:
  name: broker-mechanism
spec:
  kafka: {bootstrapServers: ["kafka:9092"], saslMechanism: scram-sha-512}
