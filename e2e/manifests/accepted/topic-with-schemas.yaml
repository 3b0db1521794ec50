apiVersion: weir.dev/v1
kind: Topic
metadata: {name: topic-with-schemas}
spec:
  brokerRef: {name: main}
  schema:
    logicalTypes: Natural
    key: {avro: '"string"'}
    value: {jsonSchema: {type: object, properties: {total: {type: number}}}}
