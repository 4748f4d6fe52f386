"""Reads Java's key and trust stores, JKS and PKCS12, into the PEM that OpenSSL takes."""

import hashlib
import io
import secrets
import struct
from contextlib import suppress
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import pkcs12

_JKS_MAGIC = b"\xfe\xed\xfe\xed"
_JKS_HEAD_BYTES = 8  # the magic and the version
_JKS_DATE_BYTES = 8
_JKS_KEY_ENTRY = 1
_SHA1_BYTES = 20


class Keystore(NamedTuple):
    key: PrivateKeyTypes | None
    chain: list[x509.Certificate]  # the key's own certificate first
    trusted: list[x509.Certificate]

    def trusted_pem(self) -> str:
        return _pem([*self.trusted, *self.chain[:1]]).decode()

    def identity_pem(self) -> tuple[bytes, str]:
        """Return the key with its chain, and a new password, so that no file holds a bare key."""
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
    """Read a store, whose content tells its type, as it does for Java. Raises ValueError."""
    if data.startswith(_JKS_MAGIC):
        try:
            return _read_jks(data, key_password or password)
        except (struct.error, IndexError) as error:
            raise ValueError("it is cut short") from error

    secret = password.encode() if password else None
    try:
        key, certificate, others = pkcs12.load_key_and_certificates(data, secret)
    except ValueError:
        with suppress(ValueError):
            return Keystore(None, [], [x509.load_der_x509_certificate(data)])
        raise ValueError("its password is wrong, or it is not JKS, PKCS12 or PEM") from None
    chain = [certificate, *others] if certificate else []
    return Keystore(key, chain, others)


def _pem(certificates: list[x509.Certificate]) -> bytes:
    encoding = serialization.Encoding.PEM
    return b"".join(certificate.public_bytes(encoding) for certificate in certificates)


def _read_jks(data: bytes, key_password: str | None) -> Keystore:
    """Read the trusted certificates, and the first key with its chain."""
    stream = io.BytesIO(data[_JKS_HEAD_BYTES:])

    def read_short() -> int:
        return struct.unpack(">H", stream.read(2))[0]

    def read_int() -> int:
        return struct.unpack(">I", stream.read(4))[0]

    def read_certificate() -> x509.Certificate:
        stream.read(read_short())  # its type, always X.509
        return x509.load_der_x509_certificate(stream.read(read_int()))

    key = None
    chain: list[x509.Certificate] = []
    trusted = []
    for _ in range(read_int()):
        entry_type = read_int()
        stream.read(read_short())  # its alias
        stream.read(_JKS_DATE_BYTES)
        if entry_type != _JKS_KEY_ENTRY:
            trusted.append(read_certificate())
            continue

        protected_key = stream.read(read_int())
        certificates = [read_certificate() for _ in range(read_int())]
        if not chain:
            chain = certificates
            key = _recover_key(protected_key, key_password) if key_password else None
    return Keystore(key, chain, trusted)


def _der_body(data: bytes) -> tuple[bytes, bytes]:
    """Return the content of the first DER element, and what follows the element."""
    size = data[1]
    start = 2
    if size & 0x80:  # the other bits count the bytes of a long size
        start += size & 0x7F
        size = int.from_bytes(data[2:start])
    return data[start : start + size], data[start + size :]


def _recover_key(protected: bytes, password: str) -> PrivateKeyTypes:
    """JKS hides a key under a stream of chained SHA-1 digests, between a salt and a check."""
    key_info, _ = _der_body(protected)
    _algorithm, after_algorithm = _der_body(key_info)
    sealed, _ = _der_body(after_algorithm)
    salt = sealed[:_SHA1_BYTES]
    hidden = sealed[_SHA1_BYTES:-_SHA1_BYTES]
    check = sealed[-_SHA1_BYTES:]

    secret = password.encode("utf-16-be")
    digest = salt
    pad = b""
    while len(pad) < len(hidden):
        digest = hashlib.sha1(secret + digest).digest()
        pad += digest

    plain = bytes(byte ^ mask for byte, mask in zip(hidden, pad, strict=False))
    if hashlib.sha1(secret + plain).digest() != check:
        raise ValueError("the password of its key is wrong")
    return serialization.load_der_private_key(plain, None)
