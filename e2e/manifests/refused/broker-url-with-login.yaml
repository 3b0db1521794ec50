# spec.rabbitmq.url
apiVersion: weir.dev/v1
kind: Broker
metadata:
  name: broker-url-with-login
spec:
  rabbitmq: {url: "amqp://guest:guest@rabbit", managementUrl: "http://rabbit:15672"}
