# "weir.dev/v2" is not served
apiVersion: weir.dev/v2
kind: Topic
metadata:
  name: topic-unknown-version
spec:
  brokerRef: {name: main}
