# spec.mqtt.sessionExpiry
apiVersion: weir.dev/v1
kind: Broker
metadata:
  name: broker-session-expiry
spec:
  mqtt: {url: "mqtt://mosquitto", sessionExpiry: forever}
