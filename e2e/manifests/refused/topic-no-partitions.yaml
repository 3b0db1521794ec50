# partitions: 0 is too small; give 1 or more
apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: topic-no-partitions
spec:
  brokerRef: {name: main}
  kafka: {partitions: 0}
