"""Checks the AsyncAPI document on standard input against the official schema."""

import json
import sys
from pathlib import Path

from jsonschema import Draft7Validator

schema = json.loads((Path(sys.prefix) / "asyncapi-3.0.0.json").read_text())
Draft7Validator(schema).validate(json.load(sys.stdin))
