"""An ordinary client of RabbitMQ: URL publish EXCHANGE KEY BODY, or URL get QUEUE."""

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
