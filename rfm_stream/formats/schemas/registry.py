"""Ask a Confluent Schema Registry for a schema.

Only the registry's own word that it has no such schema rejects a record, and a node that lags says
so too: every node is asked, again and again for a few seconds. Any other failure is an
outage. Credentials go to the configured servers alone, and into no message.
"""

import base64
import json
import ssl
import time
from typing import Any, NamedTuple
from urllib.parse import quote, unquote, urlsplit
from uuid import UUID

from rfm_stream.errors import SettingsError
from rfm_stream.formats.options import Reading
from rfm_stream.http_client import HttpClient, NoReply
from rfm_stream.reasons import UNREADABLE, Refused, Unavailable

TIMEOUT_SECONDS = 3.0
_MAX_ANSWER_BYTES = 2**23
_MAX_REFERENCES = 100
_NOT_FOUND_CODES = (40401, 40402, 40403)  # subject, version, schema
LAG_PAUSES = (0.05, 0.2, 0.75, 2.0)  # seconds before each further round of asking
# Damaged messages have ids of their own, and must not slow a job by more than this share.
_WAITING_SHARE = 0.1


class Schema(NamedTuple):
    kind: str  # AVRO, PROTOBUF or JSON
    texts: dict[str, str]  # by the name under which each is imported; the last is the schema itself


class _Server(NamedTuple):
    url: str  # without credentials, so it may be shown
    headers: dict[str, str]  # which carry them


class _NotFound(Refused):
    """A node says that it has no such schema."""


class Registry:
    """The nodes of --schema-registry.

    Until one has answered, a refused certificate or login is a wrong setting. After that it is an
    outage, which is waited out.
    """

    def __init__(self, reading: Reading) -> None:
        urls = (reading.schema_registry or "").split(",")
        self._servers = [_server(url.strip(), reading.schema_registry_auth) for url in urls]
        self._has_answered = False
        self._waited_until = 0.0  # when all waiting so far will have been made up for

        is_secure = any(server.url.startswith("https") for server in self._servers)
        trust = _authorities(reading.schema_registry_ca) if is_secure else None
        self._client = HttpClient(TIMEOUT_SECONDS, _MAX_ANSWER_BYTES, trust)

    def schema(self, schema_id: int | UUID) -> Schema:
        """Fetch a schema and all that it refers to. Raises `Refused` or `Unavailable`."""
        if isinstance(schema_id, UUID):
            answer = self._get(f"/schemas/guids/{schema_id}")
        elif schema_id < 2**31:
            answer = self._get(f"/schemas/ids/{schema_id}")
        else:
            raise Refused(UNREADABLE, "is no id that a registry gives")
        return Schema(str(answer.get("schemaType", "AVRO")), self._texts("", answer, set()))

    def _texts(self, name: str, answer: dict[str, Any], seen: set[str]) -> dict[str, str]:
        """Return the text of each schema that `answer` refers to, and last its own."""
        texts: dict[str, str] = {}
        for reference in answer.get("references") or ():
            subject = quote(str(reference.get("subject")), safe="")
            version = quote(str(reference.get("version")), safe="")
            path = f"/subjects/{subject}/versions/{version}"
            if path in seen:
                continue
            seen.add(path)
            if len(seen) > _MAX_REFERENCES:
                raise Refused(UNREADABLE, f"refers to over {_MAX_REFERENCES} others")

            referred = self._get(path + "?deleted=true")
            texts |= self._texts(str(reference.get("name") or path), referred, seen)
        return texts | {name: answer["schema"]}

    def _get(self, path: str) -> dict[str, Any]:
        """Ask in rounds, since a schema that was just registered may not have reached the nodes."""
        for pause in LAG_PAUSES:
            try:
                return self._ask_each(path)
            except _NotFound:
                if not self._may_wait(pause):
                    raise
            time.sleep(pause)
        return self._ask_each(path)

    def _may_wait(self, pause: float) -> bool:
        """Book a pause, unless waiting has lately taken more than its share of the time."""
        now = time.monotonic()
        owed = max(self._waited_until - now, 0) + pause / _WAITING_SHARE
        if owed > 2 * sum(LAG_PAUSES) / _WAITING_SHARE:
            return False
        self._waited_until = now + owed
        return True

    def _ask_each(self, path: str) -> dict[str, Any]:
        """Ask the nodes in turn. One that fails or lags goes to the back of the list."""
        failures: list[Exception] = []
        for _ in self._servers:
            first, *others = self._servers
            try:
                return self._ask(first, path)
            except (Unavailable, _NotFound) as failure:
                failures.append(failure)
                self._servers = [*others, first]

        denials = [failure for failure in failures if isinstance(failure, _NotFound)]
        raise denials[0] if denials else failures[-1]

    def _ask(self, server: _Server, path: str) -> dict[str, Any]:
        registry = f"the schema registry {server.url}"
        try:
            status, body = self._client.request("GET", server.url + path, server.headers)
        except NoReply as failure:
            if failure.distrust is not None and not self._has_answered:
                raise SettingsError(
                    f"the certificate of {registry} is not trusted ({failure.distrust}): "
                    "set --schema-registry-ca"
                ) from None
            raise Unavailable(f"{registry} does not answer: {failure}") from None

        answer = _json_object(body)
        if status == 200 and isinstance(answer.get("schema"), str):
            self._has_answered = True
            return answer
        if status == 404 and answer.get("error_code") in _NOT_FOUND_CODES:
            raise _NotFound(UNREADABLE, "is not in the registry")
        if status in (401, 403) and not self._has_answered:
            raise SettingsError(
                f"{registry} refuses access ({status}): check --schema-registry-auth"
            )
        raise Unavailable(f"{registry} answers with status {status} and no schema")


def _authorities(ca_file: str | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except ssl.SSLError:
        raise SettingsError("--schema-registry-ca names a file with no PEM certificate") from None
    except OSError as error:
        raise SettingsError(f"--schema-registry-ca cannot be read: {error.strerror}") from None


def _json_object(body: bytes) -> dict[str, Any]:
    """Return an empty object for a body that is anything else, such as a proxy's page."""
    try:
        answer = json.loads(body)
    except (ValueError, RecursionError):
        return {}
    return answer if isinstance(answer, dict) else {}


def _server(url: str, secret: str | None) -> _Server:
    """Check a node's URL. `secret` is --schema-registry-auth, which goes before a login in it."""
    try:
        parts = urlsplit(url)
        is_sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_sound = False
    # An @ after the host means that a password holds a slash, and would be shown.
    if not is_sound or "@" in parts.path + parts.query + parts.fragment or " " in url:
        raise SettingsError(
            "--schema-registry takes http://HOST:PORT or https://HOST:PORT; "
            "give credentials in --schema-registry-auth"
        )

    login, _, host = parts.netloc.rpartition("@")
    secret = (secret or unquote(login)).strip()
    headers = {"Accept": "application/vnd.schemaregistry.v1+json, application/json"}
    if ":" in secret:
        headers["Authorization"] = "Basic " + base64.b64encode(secret.encode()).decode()
    elif secret and secret.isascii() and secret.isprintable():
        headers["Authorization"] = f"Bearer {secret}"
    elif secret:
        raise SettingsError("--schema-registry-auth takes USER:PASSWORD or a bearer token")

    prefix = quote(parts.path.rstrip("/"), safe="/%:")
    return _Server(f"{parts.scheme}://{host}{prefix}", headers)
