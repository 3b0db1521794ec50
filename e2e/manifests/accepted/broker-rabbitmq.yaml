apiVersion: weir.dev/v1
kind: Broker
metadata:
  name: broker-rabbitmq
spec:
  rabbitmq: {url: "amqps://rabbit/shop", managementUrl: "https://rabbit:15671"}
  tls: {}
