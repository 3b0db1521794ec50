apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: topic-as-kubectl-prints-it
  creationTimestamp: "2026-01-01T00:00:00Z"
  generation: 1
  managedFields:
    - apiVersion: weir.dev/v1
      fieldsType: FieldsV1
      fieldsV1: {"f:spec": {".": {}, "f:brokerRef": {}}}
      manager: kubectl
      operation: Update
spec:
  brokerRef: {name: main}
status:
  observedGeneration: 1
  topicName: orders
