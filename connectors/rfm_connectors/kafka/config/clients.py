"""From client.properties to kafka-python's arguments. No message quotes a secret."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from rfm_connectors.kafka.config.properties import one_of, read_properties
from rfm_connectors.kafka.config.sasl import sasl_arguments
from rfm_stream.errors import SettingsError

log = logging.getLogger(__name__)

_MEGABYTE = 1024 * 1024
LARGEST_MESSAGE = 96 * _MEGABYTE  # under a broker's default limit on a request
_PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
_REQUEST_OVERHEAD = 4096
_SMALLEST_REQUEST = 64 * 1024

# The properties that may be tuned, for each kind of client, with our defaults.
_TUNABLE: dict[str, dict[str, Any]] = {
    "common": {"client.id": "rfm-stream", "request.timeout.ms": 30_000},
    "consumer": {
        "client.rack": "",
        "fetch.max.bytes": 12 * _MEGABYTE,
        "max.partition.fetch.bytes": 8 * _MEGABYTE,
        "fetch.max.wait.ms": 500,
    },
    "member": {
        "group.instance.id": None,
        "session.timeout.ms": 10_000,
        "heartbeat.interval.ms": 1000,
        "max.poll.interval.ms": 300_000,
    },
    "producer": {"compression.type": None},
    "ours": {
        "default.api.timeout.ms": 60_000,
        "max.request.size": LARGEST_MESSAGE,
        "replication.factor": -1,  # the cluster's default
        "transaction.timeout.ms": 10_000,
    },
}
_DEFAULTS = {name: value for kind in _TUNABLE.values() for name, value in kind.items()}
_SECURITY = ("security.protocol", "sasl.", "ssl.", "https.ca.")


@dataclass(frozen=True, repr=False)
class ClientConfig:
    security: Mapping[str, Any] = field(default_factory=dict)
    tuned: Mapping[str, Any] = field(default_factory=dict)

    @property
    def largest_batch(self) -> int:
        return min(self.value("max.request.size"), LARGEST_MESSAGE) - _REQUEST_OVERHEAD

    def value(self, name: str) -> Any:
        return self.tuned.get(name, _DEFAULTS[name])

    def start_patience(self, usual: float | None) -> float:
        """The seconds for which a start waits for each answer: `usual`, unless the file says."""
        name = "default.api.timeout.ms"
        return self.value(name) / 1000 if usual is None or name in self.tuned else usual

    def arguments(self, servers: tuple[str, ...], *kinds: str) -> dict[str, Any]:
        chosen = {
            name.replace(".", "_"): self.value(name)
            for kind in ("common", *kinds)
            for name in _TUNABLE[kind]
        }
        fixed = {
            "bootstrap_servers": list(servers),
            "reconnect_backoff_max_ms": 1000,
            "receive_message_max_bytes": 2 * LARGEST_MESSAGE,
        }
        return {**chosen, **fixed, **self.security}


def load_config(path: str | None, servers: Sequence[str] = ()) -> ClientConfig:
    if path is None:
        return ClientConfig()
    properties = read_properties(path)
    tuned = {name: _typed(name, value) for name, value in properties.items() if name in _DEFAULTS}
    if "session.timeout.ms" in tuned:
        tuned.setdefault("heartbeat.interval.ms", min(1000, tuned["session.timeout.ms"] // 4))
    if tuned.get("max.request.size", _SMALLEST_REQUEST) < _SMALLEST_REQUEST:
        raise SettingsError(f"--kafka-config: max.request.size must be {_SMALLEST_REQUEST} or more")
    # A line that lost its backslash leaves part of a secret where a name should be.
    unused = [
        name if re.fullmatch(r"[a-z]+(\.[a-z]+)+|acks|retries", name) else "an unknown name"
        for name in properties
        if name not in _DEFAULTS and not name.startswith(_SECURITY)
    ]
    if unused:
        log.info("--kafka-config: not used: %s", ", ".join(dict.fromkeys(unused)))
    return ClientConfig(_security(properties, servers), tuned)


def _typed(name: str, value: str) -> Any:
    if name == "compression.type":
        codec = one_of(name, value, ("NONE", "GZIP", "SNAPPY", "LZ4", "ZSTD"))
        return None if codec == "NONE" else codec.lower()
    if not isinstance(_DEFAULTS[name], int):
        return value
    if not value.isdecimal() and (name, value) != ("replication.factor", "-1"):
        raise SettingsError(f"--kafka-config: {name} must be a whole number")
    return int(value)


def _security(properties: Mapping[str, str], servers: Sequence[str]) -> dict[str, Any]:
    given = properties.get("security.protocol", "PLAINTEXT")
    protocol = one_of("security.protocol", given, _PROTOCOLS)
    security: dict[str, Any] = {"security_protocol": protocol}
    if protocol.endswith("SSL"):
        from rfm_connectors.kafka.config.tls import ssl_context  # slow to import

        security["ssl_context"] = context = ssl_context(properties)
        security["ssl_check_hostname"] = context.check_hostname
    if protocol.startswith("SASL"):
        security |= sasl_arguments(properties, servers)
    return security
