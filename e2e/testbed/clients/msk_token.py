"""Checks a token for Amazon MSK against the one that AWS's signer makes at the same moment.

Usage: msk_token.py TOKEN REGION KEY_ID SECRET [SESSION_TOKEN]

The signer is given these keys, so it looks for none and calls nothing.
"""

import sys
from base64 import urlsafe_b64decode
from datetime import UTC, datetime
from unittest.mock import patch
from urllib.parse import parse_qs, urlsplit

from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
from botocore.credentials import CredentialProvider, Credentials

token, region, *keys = sys.argv[1:]


class GivenKeys(CredentialProvider):
    def load(self):
        return Credentials(*keys)


def parts(text):
    assert "=" not in text
    url = urlsplit(urlsafe_b64decode(text + "==").decode())
    query = parse_qs(url.query, strict_parsing=True)
    assert query.pop("User-Agent")
    return url.scheme, url.netloc, url.path, query


ours = parts(token)
moment = datetime.strptime(ours[3]["X-Amz-Date"][0], "%Y%m%dT%H%M%S%z")
assert abs((datetime.now(UTC) - moment).total_seconds()) < 900
with patch("botocore.auth.get_current_datetime", return_value=moment):
    theirs, _ = MSKAuthTokenProvider.generate_auth_token_from_credentials_provider(
        region, GivenKeys()
    )
assert ours == parts(theirs), (ours, parts(theirs))
