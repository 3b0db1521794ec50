# set the same thing; keep one
apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: topic-retention-twice
spec:
  brokerRef: {name: main}
  retention: 1d
  kafka: {config: {retention.ms: 1000}}
