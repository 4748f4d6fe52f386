"""From client.properties to kafka-python's arguments. No message quotes a secret."""

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from rfm_connectors.kafka.config.properties import read_properties
from rfm_stream.errors import SettingsError

log = logging.getLogger(__name__)

_MEGABYTE = 1024 * 1024
LARGEST_MESSAGE = 96 * _MEGABYTE  # under a broker's default limit on a request
_PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
_JAAS_OPTION = re.compile(r"""(\w+)\s*=\s*(?:"((?:\\.|[^"\\])*)"|'([^']*)'|([^\s;]+))""")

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
    "transaction": {"transaction.timeout.ms": 10_000},
}
_SECURITY = ("security.protocol", "sasl.", "ssl.")


@dataclass(frozen=True, repr=False)
class ClientConfig:
    security: Mapping[str, Any] = field(default_factory=dict)
    tuned: Mapping[str, Any] = field(default_factory=dict)

    def arguments(self, servers: tuple[str, ...], *kinds: str) -> dict[str, Any]:
        chosen = {
            name.replace(".", "_"): self.tuned.get(name, default)
            for kind in ("common", *kinds)
            for name, default in _TUNABLE[kind].items()
        }
        fixed = {
            "bootstrap_servers": list(servers),
            "bootstrap_timeout_ms": 10_000,
            "reconnect_backoff_max_ms": 1000,
            "receive_message_max_bytes": 2 * LARGEST_MESSAGE,
        }
        return {**chosen, **fixed, **self.security}


def load_config(path: str | None) -> ClientConfig:
    if path is None:
        return ClientConfig()
    properties = read_properties(path)
    defaults = {name: value for kind in _TUNABLE.values() for name, value in kind.items()}
    tuned = {
        name: _typed(name, value, defaults[name])
        for name, value in properties.items()
        if name in defaults
    }
    if "session.timeout.ms" in tuned:
        tuned.setdefault("heartbeat.interval.ms", min(1000, tuned["session.timeout.ms"] // 4))
    # A line that lost its backslash leaves part of a secret where a name should be.
    unused = [
        name if re.fullmatch(r"[a-z]+(\.[a-z]+)+|acks|retries", name) else "an unknown name"
        for name in properties
        if name not in defaults and not name.startswith(_SECURITY)
    ]
    if unused:
        log.info("--kafka-config: not used: %s", ", ".join(dict.fromkeys(unused)))
    return ClientConfig(_security(properties), tuned)


def _typed(name: str, value: str, default: Any) -> Any:
    if name == "compression.type":
        codec = _one_of(name, value, ("NONE", "GZIP", "SNAPPY", "LZ4", "ZSTD"))
        return None if codec == "NONE" else codec.lower()
    if not isinstance(default, int):
        return value
    if not value.isdecimal():
        raise SettingsError(f"--kafka-config: {name} must be a whole number")
    return int(value)


def _one_of(name: str, value: str, choices: tuple[str, ...]) -> str:
    if value.upper() not in choices:
        raise SettingsError(f"--kafka-config: {name} must be one of {', '.join(choices)}")
    return value.upper()


def _security(properties: Mapping[str, str]) -> dict[str, Any]:
    given = properties.get("security.protocol", "PLAINTEXT")
    protocol = _one_of("security.protocol", given, _PROTOCOLS)
    security: dict[str, Any] = {"security_protocol": protocol}
    if protocol.endswith("SSL"):
        from rfm_connectors.kafka.config.tls import ssl_context  # slow to import

        security["ssl_context"] = context = ssl_context(properties)
        security["ssl_check_hostname"] = context.check_hostname
    if protocol.startswith("SASL"):
        mechanism = properties.get("sasl.mechanism") or properties.get("sasl.mechanisms", "")
        security["sasl_mechanism"] = _one_of("sasl.mechanism", mechanism, _MECHANISMS)
        login = {
            name.lower(): re.sub(r"\\(.)", r"\1", quoted) or single or bare
            for name, quoted, single, bare in _JAAS_OPTION.findall(
                properties.get("sasl.jaas.config", "")
            )
        }
        for part in ("username", "password"):
            security[f"sasl_plain_{part}"] = properties.get(f"sasl.{part}") or login.get(part)
            if not security[f"sasl_plain_{part}"]:
                raise SettingsError(
                    f"--kafka-config: {protocol} needs a {part}, in sasl.jaas.config or sasl.{part}"
                )
    return security
