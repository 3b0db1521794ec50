# "7 days" is not a duration
apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: topic-duration-in-words
spec:
  brokerRef: {name: main}
  retention: 7 days
