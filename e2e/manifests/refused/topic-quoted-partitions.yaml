# "6" is not a whole number; remove the quotes
apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: topic-quoted-partitions
spec:
  brokerRef: {name: main}
  kafka: {partitions: "6"}
