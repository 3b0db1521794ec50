# spec.schema.value: set exactly one of avro, jsonSchema, protobuf and registered
apiVersion: weir.dev/v1
kind: Topic
metadata: {name: topic-two-schemas}
spec:
  brokerRef: {name: main}
  schema: {value: {avro: '"string"', jsonSchema: {type: string}}}
