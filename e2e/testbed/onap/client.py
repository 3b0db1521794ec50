"""ONAP's SDK publishes an event, consumes it, and lists the topics.

Usage: client.py URL TOPIC EVENT
It prints the events and the topics as JSON.
"""

import importlib
import json
import sys

from onapsdk.configuration import settings

url, topic, event = sys.argv[1:]
settings.DMAAP_URL = url

# The SDK reads its address when this is imported.
Dmaap = importlib.import_module("onapsdk.dmaap.dmaap").Dmaap

login = {"username": "dcae@dcae.onap.org", "password": "unchecked"}
Dmaap.post_event(topic, event)
events: list[str] = []
while not events:
    events = Dmaap.get_events_for_topic(topic, login)
print(json.dumps({"events": events, "topics": Dmaap.get_all_topics(login)}))
