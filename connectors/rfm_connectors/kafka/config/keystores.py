"""Java's key and trust stores, JKS and PKCS12, as the PEM that OpenSSL takes."""

import hashlib
import io
import secrets
import struct
from contextlib import suppress
from typing import Any, NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import pkcs12

_JKS_MAGIC = b"\xfe\xed\xfe\xed"
_JKS_KEY_ENTRY = 1
_SHA1_BYTES = 20


class Keystore(NamedTuple):
    key: Any
    chain: list[x509.Certificate]  # the key's own certificate first
    trusted: list[x509.Certificate]

    def trusted_pem(self) -> str:
        return _pem([*self.trusted, *self.chain[:1]]).decode()

    def identity_pem(self) -> tuple[bytes, str]:
        """The key and its chain, and a new password, so that no file holds the key in the clear."""
        if self.key is None:
            raise ValueError("it holds no private key")
        password = secrets.token_hex(16)
        key = self.key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.BestAvailableEncryption(password.encode()),
        )
        return key + _pem(self.chain), password


def read_store(data: bytes, password: str | None, key_password: str | None = None) -> Keystore:
    """Raises ValueError. The content tells the type, as it does for Java."""
    if data.startswith(_JKS_MAGIC):
        try:
            return _read_jks(data, key_password or password)
        except (struct.error, IndexError) as error:
            raise ValueError("it is cut short") from error
    try:
        key, own, others = pkcs12.load_key_and_certificates(
            data, password.encode() if password else None
        )
    except ValueError:
        with suppress(ValueError):
            return Keystore(None, [], [x509.load_der_x509_certificate(data)])
        raise ValueError("its password is wrong, or it is not JKS, PKCS12 or PEM") from None
    return Keystore(key, [own, *others] if own else [], others)


def _pem(certificates: list[x509.Certificate]) -> bytes:
    return b"".join(each.public_bytes(serialization.Encoding.PEM) for each in certificates)


def _read_jks(data: bytes, key_password: str | None) -> Keystore:
    stream = io.BytesIO(data[8:])

    def number(form: str) -> int:
        return struct.unpack(form, stream.read(struct.calcsize(form)))[0]

    def certificate() -> x509.Certificate:
        stream.read(number(">H"))  # its type, always X.509
        return x509.load_der_x509_certificate(stream.read(number(">I")))

    key, trusted = None, []
    chain: list[x509.Certificate] = []
    for _ in range(number(">I")):
        kind = number(">I")
        stream.read(number(">H") + 8)  # alias and date
        if kind != _JKS_KEY_ENTRY:
            trusted.append(certificate())
            continue
        protected = stream.read(number(">I"))
        certificates = [certificate() for _ in range(number(">I"))]
        if not chain:
            chain = certificates
            key = _recover_key(protected, key_password) if key_password else None
    return Keystore(key, chain, trusted)


def _der_body(data: bytes) -> tuple[bytes, bytes]:
    """The content of the first DER element, and what follows the element."""
    size, start = data[1], 2
    if size & 0x80:
        start += size & 0x7F
        size = int.from_bytes(data[2:start])
    return data[start : start + size], data[start + size :]


def _recover_key(protected: bytes, password: str) -> Any:
    """JKS hides a key under a stream of chained SHA-1 digests, between a salt and a check."""
    _algorithm, rest = _der_body(_der_body(protected)[0])
    sealed, secret = _der_body(rest)[0], password.encode("utf-16-be")
    block, hidden, pad = sealed[:_SHA1_BYTES], sealed[_SHA1_BYTES:-_SHA1_BYTES], b""
    while len(pad) < len(hidden):
        block = hashlib.sha1(secret + block).digest()
        pad += block
    plain = bytes(a ^ b for a, b in zip(hidden, pad, strict=False))
    if hashlib.sha1(secret + plain).digest() != sealed[-_SHA1_BYTES:]:
        raise ValueError("the password of its key is wrong")
    return serialization.load_der_private_key(plain, None)
