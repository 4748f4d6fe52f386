"""Makes an SSL context from client properties, by Java's names or librdkafka's."""

import re
import ssl
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from rfm_connectors.kafka.config.keystores import read_store
from rfm_stream.errors import SettingsError

_PEM = b"-----BEGIN "
_CERTIFICATE = re.compile(b"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", re.DOTALL)
_PEM_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----(.*?)-----END \1-----", re.DOTALL)

# The properties that may hold each part. The first that is set counts.
_AUTHORITIES = (
    "ssl.truststore.location",
    "ssl.truststore.certificates",
    "ssl.ca.location",
    "ssl.ca.pem",
)
_KEY = ("ssl.keystore.location", "ssl.keystore.key", "ssl.key.location", "ssl.key.pem")
_CHAIN = ("ssl.keystore.certificate.chain", "ssl.certificate.location", "ssl.certificate.pem")


class _Material(NamedTuple):
    """Keys or certificates, and the property that gave them."""

    name: str
    data: bytes


def ssl_context(properties: Mapping[str, str]) -> ssl.SSLContext:
    """Return the context for connections to brokers."""
    context = _trusting(properties)
    check = properties.get("ssl.endpoint.identification.algorithm", "https")
    context.check_hostname = check.lower() not in ("", "none")
    _identify(context, properties)
    return context


def https_context(properties: Mapping[str, str], login: Mapping[str, str]) -> ssl.SSLContext:
    """Return the context for a token server, which has authorities of its own.

    Java names them among the login's options, and librdkafka under `https.`.
    """
    renamed = {name.removeprefix("oauth."): value for name, value in login.items()}
    for name in ("ca.location", "ca.pem"):
        renamed[f"ssl.{name}"] = properties.get(f"https.{name}", "")
    return _trusting(renamed)


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    """Turn a failure into an error that names the property at fault."""
    try:
        yield
    except ssl.SSLError:
        cause = "it holds no usable key or certificate, or its password is wrong"
        raise SettingsError(f"--kafka-config: {name}: {cause}") from None
    except OSError as error:
        raise SettingsError(f"--kafka-config: {name}: {error.strerror}: {error.filename}") from None
    except ValueError as error:
        raise SettingsError(f"--kafka-config: {name}: {error}") from None


def _first(properties: Mapping[str, str], names: tuple[str, ...]) -> _Material | None:
    """Read the first of these properties that is set: the file at a location, or else its text."""
    for name in names:
        if value := properties.get(name):
            with _blaming(name):
                if name.endswith(".location"):
                    return _Material(name, _read(Path(value).expanduser()))
                return _Material(name, _unfold(value))
    return None


def _read(path: Path) -> bytes:
    """Read a file, or every certificate in a folder, whether or not it has OpenSSL's name."""
    if not path.is_dir():
        return path.read_bytes()
    certificates = []
    for file in sorted(path.iterdir()):
        with suppress(OSError):  # a subfolder, a dead link, or a key that is not ours to read
            certificates += _CERTIFICATE.findall(file.read_bytes())
    if not certificates:
        raise ValueError("the folder holds no PEM certificate")
    return b"\n".join([*dict.fromkeys(certificates), b""])


def _unfold(text: str) -> bytes:
    """Give PEM back the line ends that it has lost inside a properties file."""
    lines = []
    for label, body in _PEM_BLOCK.findall(text):
        lines.append(f"-----BEGIN {label}-----")
        lines += re.findall(".{1,64}", "".join(body.split()))
        lines.append(f"-----END {label}-----")
    if not lines:
        return _PEM  # so that it fails as bad PEM, and not as a bad store
    return "\n".join([*lines, ""]).encode()


def _trusting(properties: Mapping[str, str]) -> ssl.SSLContext:
    """Return a context that trusts the authorities in the properties, or else the system's."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    # As for Java, any certificate that is listed is trusted, though it is not a root.
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN

    # With "probe", librdkafka looks for the system's.
    properties = {name: value for name, value in properties.items() if value != "probe"}
    authorities = _first(properties, _AUTHORITIES)
    if authorities is None:
        context.load_default_certs()
        return context

    with _blaming(authorities.name):
        if _PEM in authorities.data:
            pem = authorities.data.decode("ascii", "ignore")
        else:
            store = read_store(authorities.data, properties.get("ssl.truststore.password"))
            pem = store.trusted_pem()
        context.load_verify_locations(cadata=pem)
    return context


def _identify(context: ssl.SSLContext, properties: Mapping[str, str]) -> None:
    """Give the context the client's own key and certificate, if the properties name one."""
    key = _first(properties, _KEY)
    if key is None:
        return
    chain = _first(properties, _CHAIN)
    password = properties.get("ssl.key.password")

    with _blaming(key.name), tempfile.TemporaryDirectory() as folder:
        if _PEM in key.data:
            pem = key.data + b"\n" + (chain.data if chain else b"")
        else:
            store = read_store(key.data, properties.get("ssl.keystore.password"), password)
            pem, password = store.identity_pem()

        # OpenSSL takes a key from a file only. Its folder is private to us and gone at once.
        file = Path(folder, "identity.pem")
        file.write_bytes(pem)
        context.load_cert_chain(file, password=password or "")
