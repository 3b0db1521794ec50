# Did you mean "Topic"?
apiVersion: weir.dev/v1
kind: Topics
metadata:
  name: topic-misspelt-kind
spec:
  brokerRef: {name: main}
