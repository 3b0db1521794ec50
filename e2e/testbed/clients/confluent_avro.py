"""Confluent's Avro serializer writes one record and reads another.

Usage: confluent_avro.py SERVERS REGISTRY LOGIN TOPIC SCHEMA RECORD
It prints the topic's first record as JSON, and then writes RECORD.
"""

import json
import sys

from confluent_kafka import Consumer, Producer, TopicPartition
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

servers, url, login, topic, schema, record = sys.argv[1:]
registry = SchemaRegistryClient({"url": url, "basic.auth.user.info": login})
by_name = {"subject.name.strategy.type": "TOPIC"}
key = SerializationContext(topic, MessageField.KEY)
value = SerializationContext(topic, MessageField.VALUE)

consumer = Consumer({"bootstrap.servers": servers, "group.id": topic})
consumer.assign([TopicPartition(topic, 0, 0)])
first = consumer.poll(100)
read = AvroDeserializer(registry, conf=by_name)
print(json.dumps({"key": read(first.key(), key), "value": read(first.value(), value)}))
consumer.close()

look_up = {"auto.register.schemas": False, **by_name}
producer = Producer({"bootstrap.servers": servers})
producer.produce(
    topic,
    key=AvroSerializer(registry, '"string"', conf=look_up)("theirs", key),
    value=AvroSerializer(registry, schema, conf=look_up)(json.loads(record), value),
)
assert producer.flush(100) == 0
