# metadata.labels.version: 1 is not text
apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: topic-label-not-text
  labels: {version: 1}
spec:
  brokerRef: {name: main}
