"""Writes a record to Kafka for each time given, with that time as its body too.

Usage: timed_records.py SERVERS TOPIC MILLISECONDS...
"""

import sys

from confluent_kafka import Producer

servers, topic, *times = sys.argv[1:]
producer = Producer({"bootstrap.servers": servers, "enable.idempotence": True})
for time in times:
    producer.produce(topic, time, timestamp=int(time))
assert producer.flush(100) == 0
