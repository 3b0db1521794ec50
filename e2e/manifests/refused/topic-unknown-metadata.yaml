# metadata.lables: unknown field. Did you mean "labels"?
apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: topic-unknown-metadata
  lables: {team: shop}
spec:
  brokerRef: {name: main}
