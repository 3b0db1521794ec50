# metadata.name: "Orders" does not match
apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: Orders
spec:
  brokerRef: {name: main}
