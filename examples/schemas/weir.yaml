# A topic in Avro, and one in Protobuf. docs/schemas.md calls them.
apiVersion: weir.dev/v1
kind: Broker
metadata: {name: main}
spec:
  embedded: {}
---
apiVersion: weir.dev/v1
kind: Topic
metadata: {name: payments}
spec:
  brokerRef: {name: main}
  schema:
    logicalTypes: Natural
    value:
      avro: |
        {"type": "record", "name": "Payment", "namespace": "shop", "fields": [
          {"name": "amount", "type": {"type": "bytes", "logicalType": "decimal", "precision": 12, "scale": 2}},
          {"name": "at", "type": {"type": "long", "logicalType": "timestamp-millis"}}]}
---
apiVersion: weir.dev/v1
kind: Topic
metadata: {name: parcels}
spec:
  brokerRef: {name: main}
  schema:
    value:
      protobuf: |
        syntax = "proto3";
        package shop;
        message Parcel {
          string order_id = 1;
          uint32 weight_grams = 2;
        }
---
apiVersion: weir.dev/v1
kind: Subscription
metadata: {name: shop}
spec:
  serviceAccountName: shop
  produce: [{topic: payments}, {topic: parcels}]
  consume: [{topic: payments}, {topic: parcels}]
