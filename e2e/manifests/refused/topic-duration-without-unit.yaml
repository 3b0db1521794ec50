# 3600 is not a duration; give it a unit
apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: topic-duration-without-unit
spec:
  brokerRef: {name: main}
  retention: 3600
