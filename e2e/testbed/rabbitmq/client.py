"""An ordinary client of RabbitMQ: URL publish EXCHANGE KEY BODY, or URL get QUEUE.

URL binary EXCHANGE publishes a message whose short strings are not UTF-8.
"""

import json
import sys

import pika

url, action, name, *rest = sys.argv[1:]
channel = pika.BlockingConnection(pika.URLParameters(url)).channel()
if action == "publish":
    channel.confirm_delivery()
    properties = pika.BasicProperties(
        content_type="text/plain", headers={"origin": "other", "hops": 3}
    )
    channel.basic_publish(name, rest[0], rest[1], properties)
elif action == "binary":
    channel.confirm_delivery()
    nested = {b"\xfc": 1}
    properties = pika.BasicProperties(
        message_id=b"\xff\x01",
        correlation_id=b"\xff\x02",
        reply_to=b"\xff" * 255,
        headers={b"\xfe": "name", "nested": nested, "plain": "text"},
    )
    channel.basic_publish(name, b"\xfd", "binary", properties)
else:
    _, properties, body = next(channel.consume(name, auto_ack=True))
    print(
        json.dumps(
            {
                "id": properties.message_id,
                "contentType": properties.content_type,
                "persistent": properties.delivery_mode == 2,
                "headers": properties.headers,
                "body": body.decode(),
            }
        )
    )
