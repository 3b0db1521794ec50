apiVersion: weir.dev/v1
kind: Broker
metadata:
  name: broker-embedded
spec:
  embedded: {}
