# metadata.labels.team: "the shop" does not match
apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: topic-label-with-space
  labels: {team: the shop}
spec:
  brokerRef: {name: main}
