# 0.5 is not a whole number or text
apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: topic-fractional-setting
spec:
  brokerRef: {name: main}
  kafka: {config: {min.cleanable.dirty.ratio: 0.5}}
