"""kafka://HOST:PORT[,HOST:PORT]/TOPIC"""

import re
from typing import NamedTuple

from rfm_stream.errors import SettingsError

_SERVER = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9._-]+)(?::(\d{1,5}))?")
_NAME = re.compile(r"[A-Za-z0-9._-]+")
_DEFAULT_PORT = 9092
_FORM = "kafka://HOST:PORT[,HOST:PORT]/TOPIC"


class Address(NamedTuple):
    servers: tuple[str, ...]
    topic: str


def parse(address: str) -> Address:
    hosts, _, topic = address.partition("://")[2].partition("/")
    if "@" in address:
        # Not echoed: it holds a password.
        raise SettingsError("a Kafka address takes no credentials: give them in --kafka-config")
    servers = []
    for host in hosts.split(","):
        found = _SERVER.fullmatch(host.strip())
        if not found or not 0 < int(found[2] or _DEFAULT_PORT) < 65536:
            raise SettingsError(f"{address!r} is not of the form {_FORM}")
        servers.append(f"{found[1]}:{found[2] or _DEFAULT_PORT}")
    if not topic.rstrip("/"):
        raise SettingsError(f"{address!r} names no topic: write {_FORM}")
    return Address(tuple(servers), check_name("a topic", topic.rstrip("/"), 249))


def check_name(what: str, name: str, longest: int) -> str:
    if not _NAME.fullmatch(name) or len(name) > longest or name in (".", ".."):
        raise SettingsError(
            f"{what} is named with up to {longest} letters, digits, '.', '_' and '-', not {name!r}"
        )
    return name
