"""The CloudEvents SDK sends events over HTTP, and reads them wherever Weir puts them.

Usage: cloud_events.py MESSAGES_URL SERVERS TOPIC PORT
Weir must push the topic to /binary and to /structured on PORT of MESSAGES_URL's host.
"""

import json
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import urlparse
from urllib.request import ProxyHandler, Request, build_opener

from cloudevents.core.bindings import http, kafka
from cloudevents.core.v1.event import CloudEvent
from confluent_kafka import Consumer, TopicPartition

url, servers, topic, port = sys.argv[1:]
call = build_opener(ProxyHandler({})).open
sent = [
    CloudEvent(
        {
            "id": name,
            "source": "/shop",
            "type": "order.made",
            "subject": 'Zoë "100%"',
            "datacontenttype": "application/json",
        },
        {"total": 3},
    )
    for name in ("binary", "structured")
]


def check(where, events):
    def plain(event):
        return event.get_attributes(), event.get_data()

    got = sorted(map(plain, events), key=lambda event: event[0]["id"])
    assert got == list(map(plain, sent)), (where, got)


for message in (http.to_binary_event(sent[0]), http.to_structured_event(sent[1])):
    call(Request(url, message.body, message.headers))

consumer = Consumer({"bootstrap.servers": servers, "group.id": topic})
consumer.assign([TopicPartition(topic, 0, 0)])
records = consumer.consume(2, 100)
consumer.close()
messages = [kafka.KafkaMessage(dict(r.headers()), r.key(), r.value()) for r in records]
check("on Kafka", map(kafka.from_kafka_event, messages))

polled = []
while len(polled) < 2:
    accept = {
        "Accept": "application/cloudevents-batch+json",
        "Weir-Subscription": topic,
    }
    polled += json.load(call(Request(url, headers=accept)))
for event in polled:
    del event["weirreceipt"], event["weirdeliverycount"]
bodies = [http.HTTPMessage({}, json.dumps(event).encode()) for event in polled]
check("polled", map(http.from_structured_event, bodies))

pushed = {"/binary": [], "/structured": []}


class Application(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        pushed[self.path].append(http.HTTPMessage(dict(self.headers), body))
        self.send_response(204)
        self.end_headers()


with HTTPServer((urlparse(url).hostname, int(port)), Application) as server:
    while sum(map(len, pushed.values())) < 4:
        server.handle_request()
check("pushed in binary mode", map(http.from_binary_event, pushed["/binary"]))
check("pushed structured", map(http.from_structured_event, pushed["/structured"]))
