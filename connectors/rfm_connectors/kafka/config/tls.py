"""An SSL context from client properties, by Java's names or librdkafka's."""

import re
import ssl
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from rfm_connectors.kafka.config.keystores import read_store
from rfm_stream.errors import SettingsError

_PEM = b"-----BEGIN "
_CERTIFICATE = re.compile(b"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", re.DOTALL)
_PEM_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----(.*?)-----END \1-----", re.DOTALL)


def ssl_context(properties: Mapping[str, str]) -> ssl.SSLContext:
    context = _trusting(properties)
    check = properties.get("ssl.endpoint.identification.algorithm", "https")
    context.check_hostname = check.lower() not in ("", "none")
    _identify(context, properties)
    return context


def https_context(properties: Mapping[str, str], login: Mapping[str, str]) -> ssl.SSLContext:
    """For a token server, which has authorities of its own. Java names them among the login's."""
    own = {name.removeprefix("oauth."): value for name, value in login.items()}
    for name in ("ca.location", "ca.pem"):
        own[f"ssl.{name}"] = properties.get(f"https.{name}", "")
    return _trusting(own)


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
                    return name, _read(Path(value).expanduser())
                return name, _unfold(value)
    return None


def _read(path: Path) -> bytes:
    """Of a folder, every certificate in it, whether or not the files have OpenSSL's names."""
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
    """PEM inside a properties file has lost its line ends."""
    blocks = (
        "\n".join([f"-----BEGIN {label}-----", *re.findall(".{1,64}", "".join(body.split()))])
        + f"\n-----END {label}-----\n"
        for label, body in _PEM_BLOCK.findall(text)
    )
    return "".join(blocks).encode() or _PEM


def _trusting(properties: Mapping[str, str]) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    # As for Java, any certificate that is listed is trusted, though it is not a root.
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    # With "probe", librdkafka looks for the system's.
    properties = {name: value for name, value in properties.items() if value != "probe"}
    names = (
        "ssl.truststore.location",
        "ssl.truststore.certificates",
        "ssl.ca.location",
        "ssl.ca.pem",
    )
    found = _first(properties, *names)
    if found is None:
        context.load_default_certs()
        return context
    name, data = found
    with _blaming(name):
        if _PEM in data:
            pem = data.decode("ascii", "ignore")
        else:
            pem = read_store(data, properties.get("ssl.truststore.password")).trusted_pem()
        context.load_verify_locations(cadata=pem)
    return context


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
    with _blaming(name), tempfile.TemporaryDirectory() as folder:
        if _PEM in data:
            data += b"\n" + (chain[1] if chain else b"")
        else:
            store = read_store(data, properties.get("ssl.keystore.password"), password)
            data, password = store.identity_pem()
        # OpenSSL takes a key from a file only. Its folder is private to us and gone at once.
        (file := Path(folder, "identity.pem")).write_bytes(data)
        context.load_cert_chain(file, password=password or "")
