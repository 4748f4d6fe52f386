"""Tokens for SASL OAUTHBEARER: from an OAuth server, a file, or Amazon's signer.

All clients of a run share one token. No message quotes it, or a secret.
"""

import base64
import json
import logging
import re
import ssl
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable, Mapping
from contextlib import suppress
from http.client import HTTPException
from pathlib import Path
from threading import Lock
from typing import Any

from kafka.errors import KafkaError
from kafka.net.sasl.oauth import AbstractTokenProvider

from rfm_stream.errors import SettingsError

log = logging.getLogger(__name__)

Fetch = Callable[[], tuple[str, float]]  # a token, and the seconds that it lasts
_RENEW_AFTER = 0.75  # of its life; the client logs in again at 0.85 of a session or later
_RETRY_SECONDS = 2.0
_ANSWER_SECONDS = 4.0  # a connection's thread waits for this, and sends no heartbeat meanwhile
_UNSTATED_LIFE = 60.0
_LONGEST_ANSWER = 1 << 20


class NoToken(KafkaError):
    """Its arguments are the cause, and whether that will last."""


class Tokens(AbstractTokenProvider):
    def __init__(self, fetch: Fetch, extensions: Mapping[str, str] = {}) -> None:
        self._fetch, self._extensions = fetch, extensions
        self._token = ""
        self._failure: tuple[Any, ...] = ()
        self._renew_at = self._expires_at = 0.0
        self._lock = Lock()

    def token(self) -> str:
        """While the server is away, the last one serves for as long as it lasts."""
        with self._lock:
            # The wall clock, since a token ages while the machine sleeps.
            if (now := time.time()) >= self._renew_at:
                try:
                    self._token, life = self._fetch()
                    self._renew_at, self._expires_at = now + _RENEW_AFTER * life, now + life
                    self._failure = ()
                except NoToken as error:
                    if self._token and not self._failure:
                        log.warning("%s", error.args[0])
                    self._failure, self._renew_at = error.args, time.time() + _RETRY_SECONDS
            if self._failure and time.time() >= self._expires_at:
                raise NoToken(*self._failure)
            return self._token

    def extensions(self) -> Mapping[str, str]:
        return self._extensions


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """One would carry the secret to another host."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


def client_credentials(
    url: str, client: str, secret: str, form: Mapping[str, str], trust: ssl.SSLContext | None
) -> Fetch:
    """The grant of RFC 6749, section 4.4."""
    opener = urllib.request.build_opener(_NoRedirects, urllib.request.HTTPSHandler(context=trust))
    login = base64.b64encode(f"{client}:{secret}".encode()).decode()
    headers = {"Authorization": f"Basic {login}", "Accept": "application/json"}
    body = urllib.parse.urlencode({"grant_type": "client_credentials", **form}).encode()
    server = f"the token server at {urllib.parse.urlsplit(url).netloc.rpartition('@')[2]}"

    def fetch() -> tuple[str, float]:
        try:
            with opener.open(
                urllib.request.Request(url, body, headers), None, _ANSWER_SECONDS
            ) as reply:
                answer = json.loads(reply.read(_LONGEST_ANSWER))
            token = answer["access_token"].strip()
            return token, float(answer.get("expires_in") or _life_of(token))
        except urllib.error.HTTPError as error:
            lasts = error.code < 500 and error.code not in (408, 429)
            raise NoToken(f"{server} answers {error.code}{_error_code(error)}", lasts) from None
        except (OSError, HTTPException) as error:
            reason = getattr(error, "reason", error)
            lasts = isinstance(reason, ssl.SSLCertVerificationError)
            raise NoToken(f"cannot reach {server}: {reason}", lasts) from None
        except (ValueError, KeyError, TypeError, AttributeError):
            raise NoToken(f"{server} gives no access_token", True) from None

    return fetch


def token_file(path: Path) -> Fetch:
    """Whatever renews the file may do so at any time, so it is read for each login."""

    def fetch() -> tuple[str, float]:
        try:
            return path.read_text("ascii", "replace").strip(), 0.0
        except OSError as error:
            raise NoToken(f"cannot read the token file {path}: {error.strerror}", True) from None

    return fetch


def amazon_signer(region: str, profile: str | None, role: str | None, session: str | None) -> Fetch:
    try:
        from aws_msk_iam_sasl_signer import MSKAuthTokenProvider as signer
    except ImportError:
        raise SettingsError("a login by AWS IAM needs: pip install 'rfm-stream[msk]'") from None

    def fetch() -> tuple[str, float]:
        try:
            if role:
                signed = signer.generate_auth_token_from_role_arn(
                    region, role, session or "rfm-stream"
                )
            elif profile:
                signed = signer.generate_auth_token_from_profile(region, profile)
            else:
                signed = signer.generate_auth_token(region)
        except AttributeError:  # how the signer says that there are none
            raise NoToken("no AWS credentials were found", True) from None
        except Exception as error:  # botocore has many kinds
            lasts = type(error).__name__ in ("ProfileNotFound", "NoCredentialsError", "ValueError")
            raise NoToken(f"AWS gives no credentials: {error}", lasts) from None
        # The credentials behind it may end sooner than the signature says.
        return signed[0], min(signed[1] / 1000 - time.time(), _UNSTATED_LIFE)

    return fetch


def _life_of(token: str) -> float:
    with suppress(ValueError, LookupError, TypeError):
        return (
            float(json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))["exp"])
            - time.time()
        )
    return _UNSTATED_LIFE


def _error_code(error: urllib.error.HTTPError) -> str:
    """Only the standard's short code: a server's free text may repeat what it was sent."""
    with suppress(ValueError, LookupError, TypeError, OSError, HTTPException):
        code = json.loads(error.read(_LONGEST_ANSWER))["error"]
        if re.fullmatch("(invalid|unauthorized|unsupported|access)_[a-z_]+", code):
            return f" ({code})"
    return ""
