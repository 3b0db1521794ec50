# spec: set exactly one of
apiVersion: weir.dev/v1
kind: Broker
metadata:
  name: broker-no-type
spec:
  guestPrefix: ""
