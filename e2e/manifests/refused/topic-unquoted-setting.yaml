# config.preallocate: true is not a whole number or text; put it in quotes
apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: topic-unquoted-setting
spec:
  brokerRef: {name: main}
  kafka: {config: {preallocate: true}}
