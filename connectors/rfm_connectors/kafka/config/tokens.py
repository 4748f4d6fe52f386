"""Tokens for SASL OAUTHBEARER, and those that come from a file or from Amazon's signer.

All clients of a run share one token. No message quotes it, or a secret. `oauth` fetches tokens from
an OAuth server.
"""

import logging
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from threading import Lock
from typing import NamedTuple

from kafka.errors import KafkaError
from kafka.net.sasl.oauth import AbstractTokenProvider

from rfm_stream.errors import SettingsError

log = logging.getLogger(__name__)

UNSTATED_LIFE = 60.0  # seconds, of a token that does not say
_RENEW_AFTER = 0.75  # of its life; the client logs in again at 0.85 of a session or later
_RETRY_SECONDS = 2.0
_LASTING_AWS_ERRORS = ("ProfileNotFound", "NoCredentialsError", "ValueError")


class AccessToken(NamedTuple):
    text: str
    life: float  # seconds


Fetch = Callable[[], AccessToken]  # raises NoToken


class NoToken(KafkaError):
    """No token could be fetched. If the cause `lasts`, waiting will not mend it."""

    def __init__(self, cause: str, lasts: bool) -> None:
        super().__init__(cause, lasts)
        self.cause = cause
        self.lasts = lasts


class Tokens(AbstractTokenProvider):
    """Gives kafka-python the current token, and fetches another before that expires."""

    def __init__(self, fetch: Fetch, extensions: Mapping[str, str] = {}) -> None:
        self._fetch = fetch
        self._extensions = extensions
        self._token = ""
        self._failure: NoToken | None = None  # of the last fetch
        # These are by the wall clock, since a token ages while the machine sleeps.
        self._renew_at = 0.0
        self._expires_at = 0.0
        self._lock = Lock()

    def token(self) -> str:
        """While the server is away, the last token serves for as long as it lasts."""
        with self._lock:
            if time.time() >= self._renew_at:
                self._renew()
            if self._failure is not None and time.time() >= self._expires_at:
                raise NoToken(self._failure.cause, self._failure.lasts)
            return self._token

    def extensions(self) -> Mapping[str, str]:
        return self._extensions

    def _renew(self) -> None:
        asked_at = time.time()
        try:
            token = self._fetch()
        except NoToken as failure:
            if self._token and self._failure is None:
                log.warning("%s", failure.cause)
            self._failure = failure
            self._renew_at = time.time() + _RETRY_SECONDS
        else:
            self._token = token.text
            self._failure = None
            self._renew_at = asked_at + _RENEW_AFTER * token.life
            self._expires_at = asked_at + token.life


def token_file(path: Path) -> Fetch:
    """Whatever renews the file may do so at any time, so it is read for each login."""

    def fetch() -> AccessToken:
        try:
            return AccessToken(path.read_text("ascii", "replace").strip(), life=0.0)
        except OSError as error:
            cause = f"cannot read the token file {path}: {error.strerror}"
            raise NoToken(cause, lasts=True) from None

    return fetch


def amazon_signer(region: str, profile: str | None, role: str | None, session: str | None) -> Fetch:
    """Sign tokens for Amazon MSK as a role, as a profile, or with the machine's credentials."""
    try:
        from aws_msk_iam_sasl_signer import MSKAuthTokenProvider as signer
    except ImportError:
        raise SettingsError("a login by AWS IAM needs: pip install 'rfm-stream[msk]'") from None

    def sign() -> tuple[str, int]:
        if role:
            return signer.generate_auth_token_from_role_arn(region, role, session or "rfm-stream")
        if profile:
            return signer.generate_auth_token_from_profile(region, profile)
        return signer.generate_auth_token(region)

    def fetch() -> AccessToken:
        try:
            text, expiry_ms = sign()
        except AttributeError:  # how the signer says that there are none
            raise NoToken("no AWS credentials were found", lasts=True) from None
        except Exception as error:  # botocore has many kinds
            lasts = type(error).__name__ in _LASTING_AWS_ERRORS
            raise NoToken(f"AWS gives no credentials: {error}", lasts) from None
        # The credentials behind it may end sooner than the signature says.
        return AccessToken(text, min(expiry_ms / 1000 - time.time(), UNSTATED_LIFE))

    return fetch
