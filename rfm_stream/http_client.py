"""Sends one HTTP request with `requests`, for the token server, the schema registry and --notify.

All three hold secrets, and run behind proxies and private authorities. So some of the library's
defaults are changed here, once:

- Certificates are checked against the system's store, SSL_CERT_FILE and SSL_CERT_DIR, or against
  the caller's own authorities. The bundle of certifi is never added to them.
- `http_proxy`, `https_proxy` and `no_proxy` are heeded. `all_proxy` and ~/.netrc are not: a login
  from that file would replace the caller's.
- No redirect is followed. It would carry a secret to another host, or turn a POST into a GET.
- No error and no log line quotes the URL, whose path or query may be a secret.

Nothing is retried here, since no caller simply waits and asks again. A notification stays in its
queue, the registry's next node is asked, and the last token serves meanwhile.

`requests` is slow to import, so import this module only where a request is about to be sent.
"""

import logging
import ssl
import urllib.request
from collections.abc import Mapping
from contextvars import ContextVar
from http.client import HTTPException
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import requests
import urllib3
from requests.adapters import HTTPAdapter

from rfm_stream.version import __version__

_HEADERS = {
    "User-Agent": f"rfm-stream/{__version__}",
    "Accept-Encoding": "identity",  # a packed answer could unpack to any size
    "Connection": "close",
}
_FAILURES = (OSError, HTTPException, ValueError, urllib3.exceptions.HTTPError)

# urllib3 logs URLs. Only its lines about our requests are dropped, and not another library's.
_is_requesting = ContextVar("is_requesting", default=False)
for _logger in ("urllib3.connection", "urllib3.connectionpool"):
    logging.getLogger(_logger).addFilter(lambda record: not _is_requesting.get())


class Reply(NamedTuple):
    status: int
    body: bytes


class NoReply(Exception):
    """The server was not reached, or did not speak HTTP. The text is safe to show.

    `cause` is the system's own error, such as a refused connection, where there was one.
    """

    def __init__(self, error: BaseException) -> None:
        root = _root_of(error)
        is_system_error = isinstance(root, OSError) and not _is_from_library(root)
        super().__init__(str(root) if is_system_error else type(root).__name__)
        self.error_name = type(root).__name__
        self.cause = root if is_system_error else None

    @property
    def distrust(self) -> str | None:
        """Why the server's certificate was refused, if it was."""
        if isinstance(self.cause, ssl.SSLCertVerificationError):
            return self.cause.verify_message
        return None


class HttpClient:
    """Opens a connection for each request, so it may be shared by threads and holds nothing open.

    `timeout` is the seconds of each wait. At most `longest_body` bytes of an answer are read.
    `trust` holds the authorities to accept, and by default the system's are.
    """

    def __init__(
        self, timeout: float, longest_body: int, trust: ssl.SSLContext | None = None
    ) -> None:
        self._timeout = timeout
        self._longest_body = longest_body
        self._trust = trust

    def request(
        self, method: str, url: str, headers: Mapping[str, str], body: bytes | None = None
    ) -> Reply:
        """Return the answer, whatever its status. Raises `NoReply` if there is none."""
        marker = _is_requesting.set(True)
        try:
            with _Session(self._trust) as session:
                response = session.request(
                    method,
                    url,
                    data=body,
                    headers={**_HEADERS, **headers},
                    proxies=_proxies_for(url),
                    timeout=self._timeout,
                    stream=True,
                )
                with response:
                    return Reply(response.status_code, response.raw.read(self._longest_body))
        except _FAILURES as error:
            raise NoReply(error) from None
        finally:
            _is_requesting.reset(marker)


class _Session(requests.Session):
    def __init__(self, trust: ssl.SSLContext | None) -> None:
        super().__init__()
        self.trust_env = False
        for prefix in ("http://", "https://"):
            self.mount(prefix, _TrustingAdapter(trust))

    def get_redirect_target(self, resp: requests.Response) -> None:
        """With `allow_redirects=False` the library would still read the whole of a redirect."""
        return None


class _TrustingAdapter(HTTPAdapter):
    """Leaves the check of certificates to one SSL context."""

    def __init__(self, trust: ssl.SSLContext | None) -> None:
        super().__init__()
        self._trust = trust

    def build_connection_pool_key_attributes(
        self, request: requests.PreparedRequest, verify: Any, cert: Any = None
    ) -> tuple[Any, Any]:
        host, options = super().build_connection_pool_key_attributes(request, verify, cert)
        if host["scheme"] == "https":
            options["ssl_context"] = self._trust or ssl.create_default_context()
        return host, options

    def cert_verify(self, conn: Any, url: str, verify: Any, cert: Any) -> None:
        """The base class would load certifi's authorities into the context here."""


def _proxies_for(url: str) -> dict[str, str]:
    """Return the environment's proxy for this URL, by its scheme, or none."""
    parts = urlsplit(url)
    proxy = urllib.request.getproxies().get(parts.scheme)
    if proxy is None or urllib.request.proxy_bypass(parts.netloc):
        return {}
    if parts.scheme == "https":
        # A tunnel is opened in plain HTTP, however the proxy is spelled, as by Python's own client.
        proxy = "http://" + proxy.split("://", 1)[-1]
    return {parts.scheme: proxy}


def _root_of(error: BaseException) -> BaseException:
    """Return the error that `requests` and urllib3 wrapped in theirs, which quote the URL."""
    while _is_from_library(error) and error.__context__ is not None:
        error = error.__context__
    return error


def _is_from_library(error: BaseException) -> bool:
    return isinstance(error, requests.RequestException | urllib3.exceptions.HTTPError)
