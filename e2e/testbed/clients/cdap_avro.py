"""fastavro encodes the requests of CDAP's messaging API and decodes its answers.

Usage: cdap_avro.py URL TOPIC
It goes through a transaction in each of Avro's two encodings, under /v1 and /v3.
"""

import gzip
import io
import struct
import sys
import time
import urllib.request
from typing import Any

import fastavro

Schema = dict[str, Any]


def record(name: str, **fields: object) -> Schema:
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


POINTER, BYTES = ["long", "null"], ["bytes", "null"]
PUBLISH = record(
    "PublishRequest",
    transactionWritePointer=POINTER,
    messages={"type": "array", "items": "bytes"},
)
RANGE = record(
    "RollbackRange",
    startTimestamp="long",
    startSequenceId="int",
    endTimestamp="long",
    endSequenceId="int",
)
DETAIL = record("PublishResponse", transactionWritePointer=POINTER, rollbackRange=RANGE)
BY_POINTER = record("Rollback", transactionWritePointer="long")
REST = {"inclusive": "boolean", "limit": ["int", "null"], "transaction": BYTES}
POLL = {
    "v1": record("ConsumeRequest", startFrom=["bytes", "long", "null"], **REST),
    "v3": record("Poll", messageId=BYTES, timestamp=["long", "null"], **REST),
}
PAGE = {"type": "array", "items": record("Message", id="bytes", payload="bytes")}


class Client:
    def __init__(self, url: str, topic: str, version: str, binary: bool) -> None:
        self.url = f"{url}/{version}/namespaces/default/topics/{topic}"
        self.version, self.binary = version, binary

    def call(self, action: str, schema: Schema, datum: object) -> bytes:
        if self.binary:
            fastavro.schemaless_writer(out := io.BytesIO(), schema, datum)
            body = out.getvalue()
        else:
            fastavro.json_writer(text := io.StringIO(), schema, [datum])
            body = text.getvalue().encode()
        kind = "avro/binary" if self.binary else "application/json"
        headers = {"Content-Type": kind, "Content-Encoding": "gzip"}
        headers["Accept-Encoding"] = "gzip, deflate"
        request = urllib.request.Request(
            f"{self.url}/{action}", gzip.compress(body), headers
        )
        with urllib.request.urlopen(request, timeout=100) as answer:
            body = answer.read()
            assert answer.status == 200
            assert not body or answer.headers["Content-Type"] == kind
            return gzip.decompress(body) if action == "poll" else body

    def decode(self, schema: Schema, body: bytes) -> Any:
        if self.binary:
            datum = fastavro.schemaless_reader(rest := io.BytesIO(body), schema)
            assert not rest.read()
            return datum
        return next(iter(fastavro.json_reader(io.StringIO(body.decode()), schema)))

    def write(self, action: str, pointer: int | None, *messages: bytes) -> bytes:
        datum = {"transactionWritePointer": pointer, "messages": messages}
        return self.call(action, PUBLISH, datum)

    def poll(self, after: bytes | None, transaction: bytes | None) -> list[Any]:
        datum = {"startFrom": after, "messageId": after, "timestamp": None}
        datum |= {"inclusive": False, "limit": 50, "transaction": transaction}
        return self.decode(PAGE, self.call("poll", POLL[self.version], datum))


def go_through(client: Client, after: bytes | None) -> bytes:
    kept = time.time_ns() + 1
    undone, every_byte = kept + 1, bytes(range(256))
    assert client.write("publish", None, every_byte, b"") == b""
    client.write("store", kept, b"stored")
    detail = client.decode(DETAIL, client.write("publish", undone, b"undone"))
    assert detail["transactionWritePointer"] == undone
    client.write("publish", kept)
    client.call("rollback", DETAIL if client.version == "v1" else BY_POINTER, detail)

    everything = client.poll(after, None)
    payloads = [message["payload"] for message in everything]
    assert payloads == [every_byte, b"", b"undone", b"stored"], payloads
    snapshot = struct.pack(">bhqbhqb", 10, 1, undone + 1, 10, 2, undone, 0)
    assert client.poll(after, snapshot) == everything[:2] + everything[3:]
    last: bytes = everything[-1]["id"]
    assert len(last) == 20 and client.poll(last, None) == []
    return last


last = None
for version in POLL:
    for binary in (True, False):
        last = go_through(Client(sys.argv[1], sys.argv[2], version, binary), last)
