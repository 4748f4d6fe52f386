"""What each kind of receiver is sent: a webhook gets messages, and Alertmanager gets alerts.

Any part of a URL but its host and port may be a secret. So the URL stays in this module: a receiver
is known elsewhere by `name`, and a failure is described by its kind, never in a library's or the
server's words, which may quote the request.
"""

import base64
import hashlib
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple
from urllib.parse import SplitResult, quote, unquote_to_bytes, urlsplit

from rfm_stream.engine.output.notifying.alerts import NO_LEVELS, Levels, alert
from rfm_stream.errors import SettingsError
from rfm_stream.formats.output.encoding import encode

if TYPE_CHECKING:
    from rfm_stream.http_client import NoReply

TIMEOUT_SECONDS = 10.0
_ALERTS_PATH = "/api/v2/alerts"
_HOST = re.compile(r"[\w.:-]+", re.ASCII)
_URL_MARKS = "!#$%&'()*+,/:;=?@[]~"
_STATUSES_OF_A_BAD_MESSAGE = {400, 409, 413, 422}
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


class Receiver(ABC):
    """One URL of --notify. A subclass says what is posted to it."""

    kind: ClassVar[str]
    batch: ClassVar[int] = 1  # incidents in one request
    repeat_seconds: ClassVar[float | None] = None  # between reminders of an open incident

    def __init__(self, url: SplitResult, levels: Levels) -> None:
        self._levels = levels
        host_and_port = url.netloc.rpartition("@")[2]
        path = self._path(quote(url.path, _URL_MARKS))
        query = quote(url.query, _URL_MARKS)
        self._url = SplitResult(url.scheme, host_and_port, path, query, "").geturl()

        self.name = f"{self.kind} {host_and_port}"
        # What the state remembers it by. A new password does not make it another receiver.
        self.id = hashlib.sha256(f"{self.kind} {self._url}".encode()).hexdigest()[:12]

        self._headers = {"Content-Type": "application/json"}
        if url.username is not None:
            login = unquote_to_bytes(f"{url.username}:{url.password or ''}")
            self._headers["Authorization"] = f"Basic {base64.b64encode(login).decode()}"

    @abstractmethod
    def send(self, incidents: Sequence[Unsent], now: float) -> list[int]:
        """Return how many messages of each incident the receiver has after this request."""

    def _path(self, given: str) -> str:
        """Return the path to post to, given that of the user's URL."""
        return given

    def _post(self, document: Any, headers: Mapping[str, str]) -> None:
        from rfm_stream.http_client import HttpClient, NoReply  # slow to import

        client = HttpClient(TIMEOUT_SECONDS, longest_body=0)
        body = encode([document], "json").data
        try:
            status = client.request("POST", self._url, {**self._headers, **headers}, body).status
        except NoReply as failure:
            raise NotDelivered(_describe(failure)) from None

        if not 200 <= status < 300:
            cause = f"it answered {status} {_PHRASES.get(status, '')}".strip()
            raise NotDelivered(cause, refused=status in _STATUSES_OF_A_BAD_MESSAGE)


class Webhook(Receiver):
    """Gets each message as it stands in --incidents."""

    kind = "webhook"

    def send(self, incidents: Sequence[Unsent], now: float) -> list[int]:
        (incident,) = incidents
        message = incident.messages[incident.sent]
        identity = [message.get(name) for name in ("job", "kind", "id", "state")]
        if message["state"] == "grown":  # as a situation may several times
            identity.append(incident.sent)
        digest = hashlib.sha256(repr(identity).encode()).hexdigest()
        self._post(message, {"Idempotency-Key": digest[:32]})
        return [incident.sent + 1]


class Alertmanager(Receiver):
    """Gets each incident's latest state as an alert. It forgets them when it restarts."""

    kind = "alertmanager"
    batch = 64
    repeat_seconds = 30.0

    def send(self, incidents: Sequence[Unsent], now: float) -> list[int]:
        self._post([alert(*incident, self._levels, now) for incident in incidents], {})
        return [len(incident.messages) for incident in incidents]

    def _path(self, given: str) -> str:
        return given.rstrip("/").removesuffix(_ALERTS_PATH) + _ALERTS_PATH


_BY_SCHEME_PREFIX: dict[str, type[Receiver]] = {"": Webhook, "alertmanager": Alertmanager}


def receivers_of(urls: Sequence[str], levels: Levels = NO_LEVELS) -> list[Receiver]:
    """Return a receiver for each distinct URL. No two have the same name."""
    by_id: dict[str, Receiver] = {}
    for number, url in enumerate(urls, 1):
        flag = "--notify" if len(urls) == 1 else f"--notify number {number}"
        receiver = _receiver(url, flag, levels)
        if any(receiver.name == other.name for other in by_id.values()):
            receiver.name += f" #{number}"
        by_id.setdefault(receiver.id, receiver)
    return list(by_id.values())


def _receiver(text: str, flag: str, levels: Levels) -> Receiver:
    try:
        url = urlsplit(text.strip())
        prefix, _, scheme = url.scheme.rpartition("+")
        has_address = bool(_HOST.fullmatch(url.hostname or "")) and url.port != 0
    except ValueError:
        has_address = False

    if not has_address or prefix not in _BY_SCHEME_PREFIX or scheme not in ("http", "https"):
        raise SettingsError(
            f"{flag} must be alertmanager+http(s)://HOST:PORT or a webhook's http(s):// URL, "
            "with any / ? # @ in a password percent-encoded"
        )
    return _BY_SCHEME_PREFIX[prefix](url._replace(scheme=scheme), levels)


def _describe(failure: "NoReply") -> str:
    if isinstance(failure.cause, TimeoutError):
        return f"no answer in {TIMEOUT_SECONDS:.0f} s"
    if failure.distrust is not None:
        return f"its certificate is not trusted ({failure.distrust}): see SSL_CERT_FILE"
    if isinstance(failure.cause, OSError) and failure.cause.strerror:
        return failure.cause.strerror
    return f"no proper HTTP answer ({failure.error_name})"
