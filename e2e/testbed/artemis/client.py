"""An ordinary client of AMQP 1.0: ADDRESS USER PASSWORD publish TOPIC BODY, or ... get QUEUE.

... malformed TOPIC publishes a message whose body is a string that is not UTF-8.
"""

import json
import sys

from proton import Message
from proton.utils import BlockingConnection

address, user, password, action, name, *rest = sys.argv[1:]
connection = BlockingConnection(
    address,
    user=user,
    password=password,
    allowed_mechs="PLAIN",
    allow_insecure_mechs=True,
)
if action == "publish":
    target = f"topic://{name}"
    properties = {"origin": "other", "hops": 3}
    message = Message(
        address=target,
        body=rest[0],
        content_type="text/plain",
        properties=properties,
        durable=True,
    )
    connection.create_sender(target).send(message)
elif action == "malformed":
    link = connection.create_sender(f"topic://{name}").link
    delivery = link.delivery(link.delivery_tag())
    link.stream(b"\x00\x53\x77\xa1\x01\xff")
    link.advance()
    connection.wait(lambda: delivery.settled)
else:
    receiver = connection.create_receiver(f"queue://{name}")
    message = receiver.receive(timeout=100)
    receiver.accept()
    print(
        json.dumps(
            {
                "id": message.id,
                "contentType": message.content_type,
                "persistent": message.durable,
                "headers": message.properties,
                "body": bytes(message.body).decode(),
            }
        )
    )
connection.close()
