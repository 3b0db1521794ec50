apiVersion: weir.dev/v1
kind: Broker
metadata:
  name: broker-solace
spec:
  solace: {amqpUrl: "amqp://solace", mqttUrl: "mqtt://solace", sempUrl: "http://solace:8080", vpn: shop}
