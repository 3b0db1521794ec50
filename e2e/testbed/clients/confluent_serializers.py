"""Confluent's serializers read one record of each language, and write another.

Usage: confluent_serializers.py SERVERS REGISTRY PREFIX OFFSET
It checks the records at OFFSET of the topics PREFIX + avro, protobuf and json against the values
below. Then it registers its own schemas and writes those values. The Avro and JSON schemas are a
JSON list on standard input.
"""

import json
import sys
from datetime import UTC, date, datetime, time
from decimal import Decimal
from uuid import UUID

from confluent_kafka import Consumer, Producer, TopicPartition
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONDeserializer, JSONSerializer
from confluent_kafka.schema_registry.protobuf import (
    ProtobufDeserializer,
    ProtobufSerializer,
)
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import (
    descriptor_pb2,
    descriptor_pool,
    message_factory,
    text_format,
)

servers, url, prefix, offset = sys.argv[1:]
avro_schema, json_schema = json.load(sys.stdin)
registry = SchemaRegistryClient({"url": url})

PROTOBUF = """
name: "shop.proto" package: "shop" syntax: "proto3"
message_type { name: "Other" }
message_type {
  name: "Order"
  field { name: "total_cents" number: 1 type: TYPE_SINT64 label: LABEL_OPTIONAL }
  field { name: "tags" number: 2 type: TYPE_STRING label: LABEL_REPEATED }
  field { name: "raw" number: 3 type: TYPE_BYTES label: LABEL_OPTIONAL }
}
"""
pool = descriptor_pool.DescriptorPool()
pool.Add(text_format.Parse(PROTOBUF, descriptor_pb2.FileDescriptorProto()))
Order = message_factory.GetMessageClass(pool.FindMessageTypeByName("shop.Order"))


def strategy(name):
    return {"subject.name.strategy.type": name}


cases = {
    "avro": (
        AvroSerializer(registry, json.dumps(avro_schema), conf=strategy("RECORD")),
        AvroDeserializer(registry, conf=strategy("RECORD"), return_record_name=True),
        {
            "price": Decimal("12.34"),
            "id": UUID("3f2b8c1e-5d47-4a09-9c3e-7b1a2d4e6f80"),
            "day": date(2024, 2, 29),
            "opens": time(8, 30, 0, 250000),
            "at": datetime(2024, 2, 29, 12, 45, 0, 123456, UTC),
            "größe": 3,
            "event": ("events.Paid", {"n": 1}),
        },
    ),
    "protobuf": (
        ProtobufSerializer(Order, registry, strategy("TOPIC_RECORD")),
        # With a registry it asks for schemas as descriptors, which Apicurio does not give.
        ProtobufDeserializer(Order, strategy("TOPIC_RECORD")),
        Order(total_cents=-9007199254740993, tags=["é"], raw=b"\0\xff"),
    ),
    "json": (
        JSONSerializer(json.dumps(json_schema), registry, conf=strategy("TOPIC")),
        JSONDeserializer(None, schema_registry_client=registry, conf=strategy("TOPIC")),
        {"total": 3},
    ),
}

producer = Producer({"bootstrap.servers": servers})
consumer = Consumer({"bootstrap.servers": servers, "group.id": prefix})
for name, (serialize, deserialize, value) in cases.items():
    topic = prefix + name
    context = SerializationContext(topic, MessageField.VALUE)
    consumer.assign([TopicPartition(topic, 0, int(offset))])
    read = deserialize(consumer.poll(100).value(), context)
    assert read == value, f"{name}: {read!r} is not {value!r}"
    producer.produce(topic, serialize(value, context), partition=0)
consumer.close()
assert producer.flush(100) == 0
