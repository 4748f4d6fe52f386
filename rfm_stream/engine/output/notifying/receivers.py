"""What each kind of receiver is sent, and the one HTTP request that sends it.

Any part of a URL but its host and port may be a secret. So the URL stays in this module: a receiver
is known elsewhere by `name`, and a failure is described by its kind, never in a library's or the
server's words, which may quote the request.
"""

import base64
import hashlib
import re
import ssl
import urllib.request
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from http import HTTPStatus
from http.client import HTTPException
from typing import Any, ClassVar, NamedTuple
from urllib.error import HTTPError, URLError
from urllib.parse import SplitResult, quote, unquote_to_bytes, urlsplit

from rfm_stream.engine.output.incident_text import reading, summary
from rfm_stream.errors import SettingsError
from rfm_stream.formats.output.encoding import encode
from rfm_stream.version import __version__

TIMEOUT_SECONDS = 10.0
# An alert outlives a restart of its daemon, and ends by itself if the daemon is gone for good.
ALERT_LIFETIME_SECONDS = 900.0
# Alertmanager tells nobody of an alert that ended before its group was flushed.
_LEAST_FIRING_SECONDS = 60.0
_ALERTS_PATH = "/api/v2/alerts"
_HOST = re.compile(r"[\w.:-]+", re.ASCII)
_URL_MARKS = "!#$%&'()*+,/:;=?@[]~"
_ABOUT_THE_MESSAGE = {400, 409, 413, 422}
_PHRASES = {int(status): status.phrase for status in HTTPStatus}


class NotDelivered(Exception):
    """Its text is safe to show. If `refused`, the receiver is up, and may take other messages."""

    def __init__(self, cause: str, *, refused: bool = False) -> None:
        super().__init__(cause)
        self.refused = refused


class Unsent(NamedTuple):
    """One incident's messages so far, and how many of them a receiver has."""

    messages: Sequence[Mapping[str, Any]]
    sent: int


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Following one would turn the POST into a GET, and count the message as delivered."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


class Receiver(ABC):
    kind: ClassVar[str]
    batch: ClassVar[int] = 1  # incidents in one request
    repeat_seconds: ClassVar[float | None] = None  # between reminders of an open incident

    def __init__(self, url: SplitResult) -> None:
        place = url.netloc.rpartition("@")[2]
        path, query = (quote(part, _URL_MARKS) for part in (url.path, url.query))
        self._url = SplitResult(url.scheme, place, self._path(path), query, "").geturl()
        self.name = f"{self.kind} {place}"
        # What the state remembers it by. A new password does not make it another receiver.
        self.id = hashlib.sha256(f"{self.kind} {self._url}".encode()).hexdigest()[:12]
        self._headers = {
            "Content-Type": "application/json",
            "User-Agent": f"rfm-stream/{__version__}",
        }
        if url.username is not None:
            login = unquote_to_bytes(f"{url.username}:{url.password or ''}")
            self._headers["Authorization"] = f"Basic {base64.b64encode(login).decode()}"
        self._opener = urllib.request.build_opener(_NoRedirects)

    @abstractmethod
    def send(self, incidents: Sequence[Unsent], now: float) -> list[int]:
        """Returns how many messages of each incident the receiver now has."""

    def _path(self, given: str) -> str:
        return given

    def _post(self, document: Any, headers: Mapping[str, str]) -> None:
        body = encode([document], "json").data
        request = urllib.request.Request(self._url, body, {**self._headers, **headers})
        try:
            self._opener.open(request, timeout=TIMEOUT_SECONDS).close()
        except HTTPError as error:
            error.close()
            cause = f"it answered {error.code} {_PHRASES.get(error.code, '')}".strip()
            raise NotDelivered(cause, refused=error.code in _ABOUT_THE_MESSAGE) from None
        except (OSError, HTTPException, ValueError) as error:
            cause = _cause(error.reason if isinstance(error, URLError) else error)
            raise NotDelivered(cause) from None


class Webhook(Receiver):
    """Gets each message as it stands in --incidents."""

    kind = "webhook"

    def send(self, incidents: Sequence[Unsent], now: float) -> list[int]:
        ((messages, sent),) = incidents
        message = messages[sent]
        identity = repr([message.get(name) for name in ("job", "kind", "id", "state")])
        self._post(message, {"Idempotency-Key": hashlib.sha256(identity.encode()).hexdigest()[:32]})
        return [sent + 1]


class Alertmanager(Receiver):
    """Gets each incident's latest state as an alert. It forgets them when it restarts."""

    kind = "alertmanager"
    batch = 64
    repeat_seconds = 30.0

    def send(self, incidents: Sequence[Unsent], now: float) -> list[int]:
        self._post([_alert(each, now) for each in incidents], {})
        return [len(each.messages) for each in incidents]

    def _path(self, given: str) -> str:
        return given.rstrip("/").removesuffix(_ALERTS_PATH) + _ALERTS_PATH


_KINDS: dict[str, type[Receiver]] = {"": Webhook, "alertmanager": Alertmanager}


def receivers_of(urls: Sequence[str]) -> list[Receiver]:
    """One for each distinct URL, and no two of one name."""
    found: dict[str, Receiver] = {}
    for number, url in enumerate(urls, 1):
        receiver = _receiver(url, "--notify" if len(urls) == 1 else f"--notify number {number}")
        if any(receiver.name == other.name for other in found.values()):
            receiver.name += f" #{number}"
        found.setdefault(receiver.id, receiver)
    return list(found.values())


def _receiver(text: str, flag: str) -> Receiver:
    try:
        url = urlsplit(text.strip())
        kind, _, scheme = url.scheme.rpartition("+")
        sound = bool(_HOST.fullmatch(url.hostname or "")) and url.port != 0
    except ValueError:
        sound = False
    if not sound or kind not in _KINDS or scheme not in ("http", "https"):
        raise SettingsError(
            f"{flag} must be alertmanager+http(s)://HOST:PORT or a webhook's http(s):// URL, "
            "with any / ? # @ in a password percent-encoded"
        )
    return _KINDS[kind](url._replace(scheme=scheme))


def _alert(incident: Unsent, now: float) -> dict[str, Any]:
    message = incident.messages[-1]
    ends = now + ALERT_LIFETIME_SECONDS
    if message["state"] != "open":
        ends = now if incident.sent else now + _LEAST_FIRING_SECONDS
    labels = {
        "alertname": "RfmIncident",
        "severity": "warning",
        "rfm_job": message.get("job"),
        "key": message.get("key"),
        "kind": message["kind"],
        "incident": message["id"],  # or the end of one would resolve the key's next
    }
    annotations = {
        "summary": summary(message),
        "description": "\n".join(map(reading, message["columns"])),
        "score": None if message.get("score") is None else f"{message['score']:.3g}",
        "opened": message["opened"],
        "closed": message.get("closed"),
    }
    # A producer's clock may be ahead, and an alert that ends before it starts is refused.
    starts = min(datetime.fromisoformat(message["opened"]).timestamp(), now - 1)
    return {
        "labels": {name: value for name, value in labels.items() if value},
        "annotations": {name: value for name, value in annotations.items() if value},
        "startsAt": datetime.fromtimestamp(starts, UTC).isoformat(),
        "endsAt": datetime.fromtimestamp(ends, UTC).isoformat(),
    }


def _cause(error: object) -> str:
    if isinstance(error, TimeoutError):
        return f"no answer in {TIMEOUT_SECONDS:.0f} s"
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}): see SSL_CERT_FILE"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return f"no proper HTTP answer ({type(error).__name__})"
