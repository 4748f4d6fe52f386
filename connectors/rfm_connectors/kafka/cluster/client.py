"""One cluster: reaching it, asking it about topics and groups, and saying what went wrong."""

import socket
import ssl
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeVar

from kafka import KafkaAdminClient, TopicPartition, errors
from kafka.admin import ConfigResource, OffsetSpec

from rfm_connectors.kafka import seam
from rfm_connectors.kafka.config.clients import ClientConfig
from rfm_stream.errors import RfmError, SettingsError

Answer = TypeVar("Answer")
_REACH_SECONDS = 2.0
_PATIENCE_SECONDS = 5.0


class Unreachable(RfmError):
    """The cluster gave no answer. At the start that ends the run; later it is waited out."""


class Topic(NamedTuple):
    id: str | None
    partitions: list[TopicPartition]


@contextmanager
def explained(cluster: "Cluster") -> Iterator[None]:
    """Turn the client's errors into one line each."""
    try:
        yield
    except seam.LoginRefused as error:
        raise RfmError(f"{cluster} {error.args[0]} in --kafka-config") from None
    except errors.KafkaError as error:
        name = type(error).__name__
        if "Authorization" in name:
            what = name.removesuffix("AuthorizationFailedError")
            named = ", ".join(map(str, error.args))[:200]
            raise RfmError(
                f"{cluster} denied access ({what} {named}): docs/security.md lists the ACLs needed"
            ) from error
        if isinstance(error, errors.InvalidSessionTimeoutError):
            raise SettingsError(f"{cluster} refuses this session.timeout.ms") from error
        if isinstance(error, errors.FencedInstanceIdError):
            raise RfmError("another daemon has joined with this group.instance.id") from error
        if isinstance(error, errors.RetriableError | errors.KafkaTimeoutError | errors.Cancelled):
            raise Unreachable(f"{cluster} gives no answer: {name}") from error
        raise RfmError(f"{cluster}: {error}") from error


class Cluster:
    def __init__(self, servers: tuple[str, ...], config: ClientConfig) -> None:
        self.servers = servers
        self.config = config
        self._reach()
        seam.report_refused_logins()
        try:
            with explained(self):
                self.admin = KafkaAdminClient(**self.arguments() | {"request_timeout_ms": 5000})
        except Unreachable as error:
            protocol = config.security.get("security_protocol", "PLAINTEXT")
            raise Unreachable(
                f"{self} accepts connections but does not answer over {protocol}: check "
                "security.protocol and the client certificate in --kafka-config"
            ) from error

    def __str__(self) -> str:
        return f"Kafka at {','.join(self.servers)}"

    def arguments(self, *kinds: str) -> dict[str, Any]:
        return self.config.arguments(self.servers, *kinds)

    def ask(self, question: Callable[[], Answer], patience: float = _PATIENCE_SECONDS) -> Answer:
        """Ask again through the short errors of elections and new topics."""
        deadline = time.monotonic() + patience
        while True:
            try:
                with explained(self):
                    return question()
            except Unreachable:
                if time.monotonic() >= deadline:
                    raise
                time.sleep(0.1)

    @cached_property
    def description(self) -> Mapping[str, Any]:
        return self.ask(self.admin.describe_cluster)

    def topics(
        self, names: Collection[str], patience: float = _PATIENCE_SECONDS
    ) -> dict[str, Topic]:
        """Those that exist."""

        def describe() -> dict[str, Topic]:
            found = {}
            for topic in self.admin.describe_topics(list(names)):
                name, error = topic["name"], errors.for_code(topic["error_code"])
                if error is errors.NoError:
                    count = len(topic["partitions"])
                    partitions = [TopicPartition(name, number) for number in range(count)]
                    found[name] = Topic(str(topic.get("topic_id") or "") or None, partitions)
                elif error is not errors.UnknownTopicOrPartitionError:
                    raise error(name)
            return found

        return self.ask(describe, patience)

    def topic(self, name: str) -> Topic:
        found = self.topics([name])
        if name not in found:
            raise RfmError(f"{self} has no topic {name!r}")
        return found[name]

    def offsets(
        self,
        partitions: Collection[TopicPartition],
        which: Literal["earliest", "latest", "stable"],
        patience: float = _PATIENCE_SECONDS,
    ) -> dict[TopicPartition, int]:
        """`stable` is the end for a reader of committed records."""
        spec = OffsetSpec.EARLIEST if which == "earliest" else OffsetSpec.LATEST
        isolation = "read_committed" if which == "stable" else "read_uncommitted"
        specs = dict.fromkeys(partitions, spec)
        found = self.ask(lambda: self.admin.list_partition_offsets(specs, isolation), patience)
        return {partition: each.offset for partition, each in found.items()}

    def committed(self, group: str) -> dict[TopicPartition, int]:
        found = self.ask(lambda: self.admin.list_group_offsets({group: None}))
        return {partition: each.offset for partition, each in found[group].items()}

    def members(self, group: str) -> int:
        found = self.ask(lambda: self.admin.describe_groups([group]))
        return len(found[group].get("members") or ())

    def topic_settings(self, name: str) -> dict[str, str]:
        """Empty where we may not see them."""
        resource = ConfigResource("TOPIC", name)
        try:
            found = self.ask(lambda: self.admin.describe_configs([resource], config_filter="all"))
        except Unreachable:
            raise
        except RfmError:
            return {}
        return {key: each["value"] for key, each in found.get("topic", {}).get(name, {}).items()}

    def close(self) -> None:
        with suppress(errors.KafkaError):
            self.admin.close()

    def _reach(self) -> None:
        """The client reports every failure as a timeout, so find the cause ourselves."""
        deadline = time.monotonic() + _REACH_SECONDS
        while True:
            causes = []
            for server in self.servers:
                if (cause := self._try(server)) is None:
                    return
                causes.append(cause)
            if time.monotonic() > deadline:
                raise Unreachable(f"cannot reach {self}: {'; '.join(dict.fromkeys(causes))}")
            time.sleep(0.25)

    def _try(self, server: str) -> str | None:
        host, _, port = server.rpartition(":")
        host, context = host.strip("[]"), self.config.security.get("ssl_context")
        try:
            with socket.create_connection((host, int(port)), timeout=_PATIENCE_SECONDS) as plain:
                if context:
                    context.wrap_socket(plain, server_hostname=host).close()
        except ssl.SSLCertVerificationError as error:
            return f"its certificate is not trusted: {error.verify_message}"
        except ssl.SSLError as error:
            return f"the TLS handshake failed ({error.reason}): check security.protocol"
        except OSError as error:
            return error.strerror or str(error)
        return None
