apiVersion: weir.dev/v1
kind: Broker
metadata:
  name: broker-mqtt
spec:
  mqtt: {url: "mqtt://mosquitto:1883", sessionExpiry: Never}
