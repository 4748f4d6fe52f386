"""Fetches tokens from an OAuth server, by the grant of client credentials (RFC 6749, section 4.4).

No message quotes the secret, or the server's free text, which may repeat what it was sent.
"""

import base64
import json
import re
import ssl
import time
from collections.abc import Mapping
from urllib.parse import urlencode, urlsplit

from rfm_connectors.kafka.config.tokens import UNSTATED_LIFE, AccessToken, Fetch, NoToken
from rfm_stream.http_client import HttpClient, NoReply

_ANSWER_SECONDS = 4.0  # a connection's thread waits for this, and sends no heartbeat meanwhile
_LONGEST_ANSWER = 1 << 20
_STATUSES_OF_A_BUSY_SERVER = (408, 429)
_STANDARD_ERROR = re.compile("(invalid|unauthorized|unsupported|access)_[a-z_]+")


def client_credentials(
    url: str, client_id: str, secret: str, form: Mapping[str, str], trust: ssl.SSLContext | None
) -> Fetch:
    """`form` has the further fields of the request, such as its scope."""
    client = HttpClient(_ANSWER_SECONDS, _LONGEST_ANSWER, trust)
    login = base64.b64encode(f"{client_id}:{secret}".encode()).decode()
    headers = {
        "Authorization": f"Basic {login}",
        "Accept": "application/json",
        "Content-Type": "application/x-www-form-urlencoded",
    }
    request = urlencode({"grant_type": "client_credentials", **form}).encode()
    server = f"the token server at {urlsplit(url).netloc.rpartition('@')[2]}"

    def fetch() -> AccessToken:
        try:
            status, body = client.request("POST", url, headers, request)
        except NoReply as failure:
            lasts = failure.distrust is not None
            raise NoToken(f"cannot reach {server}: {failure}", lasts) from None

        if not 200 <= status < 300:
            lasts = status < 500 and status not in _STATUSES_OF_A_BUSY_SERVER
            raise NoToken(f"{server} answers {status}{_error_code(body)}", lasts)

        try:
            answer = json.loads(body)
            text = answer["access_token"].strip()
            return AccessToken(text, float(answer.get("expires_in") or _life_of(text)))
        except (ValueError, KeyError, TypeError, AttributeError):
            raise NoToken(f"{server} gives no access_token", lasts=True) from None

    return fetch


def _life_of(token: str) -> float:
    """Return the seconds until a JSON Web Token expires, by its own claim."""
    try:
        claims = json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))
        return float(claims["exp"]) - time.time()
    except (ValueError, LookupError, TypeError):
        return UNSTATED_LIFE


def _error_code(body: bytes) -> str:
    """Return the standard's short code of an error in brackets, or nothing."""
    try:
        code = json.loads(body)["error"]
        return f" ({code})" if _STANDARD_ERROR.fullmatch(code) else ""
    except (ValueError, LookupError, TypeError):
        return ""
