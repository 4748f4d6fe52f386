"""Ask a Confluent Schema Registry for a schema.

Only the registry's own word that it has no such schema rejects a record, and a node that lags says
so too: every node is asked, again and again for a few seconds. Any other failure is an
outage. Credentials go to the configured servers alone, and into no message.
"""

import base64
import http.client
import json
import ssl
import time
import urllib.error
import urllib.request
from typing import Any, NamedTuple
from urllib.parse import quote, unquote, urlsplit
from uuid import UUID

from rfm_stream.errors import SettingsError
from rfm_stream.formats.options import Reading
from rfm_stream.reasons import UNREADABLE, Refused, Unavailable

TIMEOUT_SECONDS = 3.0
_MAX_ANSWER_BYTES = 2**23
_MAX_REFERENCES = 100
_NOT_FOUND = (40401, 40402, 40403)  # subject, version, schema
LAG_PAUSES = (0.05, 0.2, 0.75, 2.0)  # seconds before each further round of asking
# Damaged messages have ids of their own, and must not slow a job by more than this share.
_WAITING_SHARE = 0.1


class Schema(NamedTuple):
    kind: str
    texts: dict[str, str]  # by the name under which each is imported; the last is the schema itself


class _NotFound(Refused):
    pass


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *arguments: Any, **options: Any) -> None:
        return None


class Registry:
    def __init__(self, reading: Reading) -> None:
        urls = (reading.schema_registry or "").split(",")
        self._servers = [_server(url.strip(), reading.schema_registry_auth) for url in urls]
        self._has_answered = False
        self._waited_until = 0.0  # when all waiting so far will have been made up for
        try:
            is_secure = any(url.startswith("https") for url, _ in self._servers)
            tls = (
                ssl.create_default_context(cafile=reading.schema_registry_ca) if is_secure else None
            )
        except ssl.SSLError:
            raise SettingsError(
                "--schema-registry-ca names a file with no PEM certificate"
            ) from None
        except OSError as error:
            raise SettingsError(f"--schema-registry-ca cannot be read: {error.strerror}") from None
        self._opener = urllib.request.build_opener(
            _NoRedirects, urllib.request.HTTPSHandler(context=tls)
        )

    def schema(self, schema_id: int | UUID) -> Schema:
        if isinstance(schema_id, int) and schema_id >= 2**31:
            raise Refused(UNREADABLE, "is no id that a registry gives")
        answer = self._get(
            f"/schemas/{'ids' if isinstance(schema_id, int) else 'guids'}/{schema_id}"
        )
        return Schema(str(answer.get("schemaType", "AVRO")), self._texts("", answer, set()))

    def _texts(self, name: str, answer: dict[str, Any], seen: set[str]) -> dict[str, str]:
        texts: dict[str, str] = {}
        for reference in answer.get("references") or ():
            subject = quote(str(reference.get("subject")), safe="")
            path = f"/subjects/{subject}/versions/{quote(str(reference.get('version')), safe='')}"
            if path not in seen:
                seen.add(path)
                if len(seen) > _MAX_REFERENCES:
                    raise Refused(UNREADABLE, f"refers to over {_MAX_REFERENCES} others")
                inner = self._get(path + "?deleted=true")
                texts |= self._texts(str(reference.get("name") or path), inner, seen)
        return texts | {name: answer["schema"]}

    def _get(self, path: str) -> dict[str, Any]:
        for pause in LAG_PAUSES:
            try:
                return self._ask_each(path)
            except _NotFound:
                owed = max(self._waited_until - time.monotonic(), 0) + pause / _WAITING_SHARE
                if owed > 2 * sum(LAG_PAUSES) / _WAITING_SHARE:
                    raise
                self._waited_until = time.monotonic() + owed
                time.sleep(pause)
        return self._ask_each(path)

    def _ask_each(self, path: str) -> dict[str, Any]:
        """A server that fails or lags goes to the back of the list."""
        failures: list[Exception] = []
        for _ in self._servers:
            try:
                return self._ask(*self._servers[0], path)
            except (Unavailable, _NotFound) as failure:
                failures.append(failure)
                self._servers = [*self._servers[1:], self._servers[0]]
        raise next((each for each in failures if isinstance(each, _NotFound)), failures[-1])

    def _ask(self, url: str, headers: dict[str, str], path: str) -> dict[str, Any]:
        request = urllib.request.Request(url + path, headers=headers)
        try:
            try:
                response = self._opener.open(request, timeout=TIMEOUT_SECONDS)
            except urllib.error.HTTPError as error:
                response = error
            with response:
                status, answer = response.status, _object(response.read(_MAX_ANSWER_BYTES))
        except (OSError, http.client.HTTPException) as error:
            cause = getattr(error, "reason", error)
            if isinstance(cause, ssl.SSLCertVerificationError) and not self._has_answered:
                raise SettingsError(
                    f"the certificate of the schema registry {url} is not trusted "
                    f"({cause.verify_message}): set --schema-registry-ca"
                ) from None
            why = cause if isinstance(cause, OSError) else type(cause).__name__
            raise Unavailable(f"the schema registry {url} does not answer: {why}") from None
        if status == 200 and isinstance(answer.get("schema"), str):
            self._has_answered = True
            return answer
        if status == 404 and answer.get("error_code") in _NOT_FOUND:
            raise _NotFound(UNREADABLE, "is not in the registry")
        if status in (401, 403) and not self._has_answered:
            raise SettingsError(
                f"the schema registry {url} refuses access ({status}): check --schema-registry-auth"
            )
        raise Unavailable(f"the schema registry {url} answers with status {status} and no schema")


def _object(body: bytes) -> dict[str, Any]:
    try:
        answer = json.loads(body)
    except (ValueError, RecursionError):
        return {}
    return answer if isinstance(answer, dict) else {}


def _server(url: str, secret: str | None) -> tuple[str, dict[str, str]]:
    """The URL without credentials, and the headers that carry them."""
    try:
        parts = urlsplit(url)
        is_sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_sound = False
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
    return f"{parts.scheme}://{host}{quote(parts.path.rstrip('/'), safe='/%:')}", headers
