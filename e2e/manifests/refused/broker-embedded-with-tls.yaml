# the embedded log has no connection to secure
apiVersion: weir.dev/v1
kind: Broker
metadata:
  name: broker-embedded-with-tls
spec:
  embedded: {}
  tls: {}
