"""An SSL context from client properties, by Java's names or librdkafka's."""

import re
import ssl
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from rfm_connectors.kafka.config.keystores import read_store
from rfm_stream.errors import SettingsError

_PEM = b"-----BEGIN "
_PEM_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----(.*?)-----END \1-----", re.DOTALL)


def ssl_context(properties: Mapping[str, str]) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    check = properties.get("ssl.endpoint.identification.algorithm", "https")
    context.check_hostname = check.lower() not in ("", "none")
    _trust(context, properties)
    _identify(context, properties)
    return context


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except ssl.SSLError:
        cause = "it holds no usable key or certificate, or its password is wrong"
        raise SettingsError(f"--kafka-config: {name}: {cause}") from None
    except OSError as error:
        raise SettingsError(f"--kafka-config: {name}: {error.strerror}: {error.filename}") from None
    except ValueError as error:
        raise SettingsError(f"--kafka-config: {name}: {error}") from None


def _first(properties: Mapping[str, str], *names: str) -> tuple[str, bytes] | None:
    """The first of these that is set, and its content: a file's for a location, or else its own."""
    for name in names:
        if value := properties.get(name):
            with _blaming(name):
                if name.endswith(".location"):
                    return name, Path(value).expanduser().read_bytes()
                return name, _unfold(value)
    return None


def _unfold(text: str) -> bytes:
    """PEM inside a properties file has lost its line ends."""
    blocks = (
        "\n".join([f"-----BEGIN {label}-----", *re.findall(".{1,64}", "".join(body.split()))])
        + f"\n-----END {label}-----\n"
        for label, body in _PEM_BLOCK.findall(text)
    )
    return "".join(blocks).encode() or _PEM


def _trust(context: ssl.SSLContext, properties: Mapping[str, str]) -> None:
    names = (
        "ssl.truststore.location",
        "ssl.truststore.certificates",
        "ssl.ca.location",
        "ssl.ca.pem",
    )
    found = _first(properties, *names)
    if found is None:
        context.load_default_certs()
        return
    name, data = found
    with _blaming(name):
        if _PEM in data:
            pem = data.decode("ascii", "ignore")
        else:
            pem = read_store(data, properties.get("ssl.truststore.password")).trusted_pem()
        context.load_verify_locations(cadata=pem)


def _identify(context: ssl.SSLContext, properties: Mapping[str, str]) -> None:
    key = _first(
        properties, "ssl.keystore.location", "ssl.keystore.key", "ssl.key.location", "ssl.key.pem"
    )
    if key is None:
        return
    chain = _first(
        properties,
        "ssl.keystore.certificate.chain",
        "ssl.certificate.location",
        "ssl.certificate.pem",
    )
    (name, data), password = key, properties.get("ssl.key.password")
    with _blaming(name), tempfile.NamedTemporaryFile() as file:
        if _PEM in data:
            data += b"\n" + (chain[1] if chain else b"")
        else:
            store = read_store(data, properties.get("ssl.keystore.password"), password)
            data, password = store.identity_pem()
        # OpenSSL takes a key from a file only. This one is private to us and gone at once.
        file.write(data)
        file.flush()
        context.load_cert_chain(file.name, password=password or "")
