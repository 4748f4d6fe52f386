"""Parses an address of the form kafka://HOST:PORT[,HOST:PORT]/TOPIC, and checks Kafka's names."""

import re
from typing import NamedTuple

from rfm_stream.errors import SettingsError

_SERVER = re.compile(r"(?P<host>\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9._-]+)(?::(?P<port>\d{1,5}))?")
_NAME = re.compile(r"[A-Za-z0-9._-]+")
_DEFAULT_PORT = 9092
_LONGEST_TOPIC = 249
_FORM = "kafka://HOST:PORT[,HOST:PORT]/TOPIC"


class Address(NamedTuple):
    servers: tuple[str, ...]
    topic: str


def parse(address: str) -> Address:
    if "@" in address:
        # Not echoed: it holds a password.
        raise SettingsError("a Kafka address takes no credentials: give them in --kafka-config")
    _, _, after_scheme = address.partition("://")
    hosts, _, path = after_scheme.partition("/")

    servers = []
    for host in hosts.split(","):
        server = _SERVER.fullmatch(host.strip())
        if not server or not 0 < int(server["port"] or _DEFAULT_PORT) < 65536:
            raise SettingsError(f"{address!r} is not of the form {_FORM}")
        servers.append(f"{server['host']}:{server['port'] or _DEFAULT_PORT}")

    topic = path.rstrip("/")
    if not topic:
        raise SettingsError(f"{address!r} names no topic: write {_FORM}")
    return Address(tuple(servers), check_name("a topic", topic, _LONGEST_TOPIC))


def check_name(what: str, name: str, longest: int) -> str:
    if not _NAME.fullmatch(name) or len(name) > longest or name in (".", ".."):
        raise SettingsError(
            f"{what} is named with up to {longest} letters, digits, '.', '_' and '-', not {name!r}"
        )
    return name
