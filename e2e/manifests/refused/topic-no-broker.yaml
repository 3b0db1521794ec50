# spec.brokerRef: this field is required
apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: topic-no-broker
spec:
  retention: 1d
