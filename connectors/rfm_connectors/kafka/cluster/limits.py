"""Reads a topic's settings, and makes sure that it takes messages as large as a run will send."""

import logging
import time
from typing import Any

from kafka import errors
from kafka.admin import ConfigResource
from kafka.protocol.admin import DescribeConfigsRequest

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.failures import Unreachable
from rfm_stream.errors import RfmError, SettingsError

log = logging.getLogger(__name__)

USUAL_LIMIT = 1_048_588  # a broker's default for max.message.bytes
BATCH_OVERHEAD = 8192  # a key, and the headers of a record and its batch
_TOPIC_RESOURCE = 2  # Kafka's number for a topic, among the things that have settings
_LOOKS_FOR_CHANGE = 30
_LOOK_SECONDS = 0.1


def topic_settings(cluster: Cluster, topic: str, patience: float | None = None) -> dict[str, str]:
    """Return a topic's settings, or none if we may not see them."""
    if not cluster.network.supports(DescribeConfigsRequest, 0):
        return {}

    def make_request() -> DescribeConfigsRequest:
        resource = DescribeConfigsRequest.DescribeConfigsResource(
            resource_type=_TOPIC_RESOURCE, resource_name=topic, configuration_keys=None
        )
        return DescribeConfigsRequest(resources=[resource])

    def knows_the_topic(answer: Any) -> bool:
        error_class = errors.for_code(answer.results[0].error_code)
        return not issubclass(error_class, errors.RetriableError)

    _, answer = cluster.ask(
        lambda: cluster.brokers.ask_any(make_request, knows_the_topic), patience
    )
    return {setting.name: setting.value for setting in answer.results[0].configs}


def message_limit(cluster: Cluster, topic: str) -> int:
    """Ask how large a batch the topic takes from us, and note that for the producers."""
    topic_limit = int(topic_settings(cluster, topic).get("max.message.bytes") or USUAL_LIMIT)
    limit = min(topic_limit, cluster.config.largest_batch)
    cluster.batch_limits[topic] = limit
    return limit


def make_room(cluster: Cluster, topic: str, size: int, *, owned: bool) -> None:
    """Make sure that the topic takes a message of `size` bytes, or tell the user what to change.

    Only a topic that the job has `owned` from the start gets its limit raised.
    """
    needed = size + BATCH_OVERHEAD
    limit = message_limit(cluster, topic)
    if needed <= limit:
        return

    if needed > cluster.config.largest_batch:
        is_tuned = "max.request.size" in cluster.config.tuned
        bound = "max.request.size allows" if is_tuned else "Kafka carries"
        raise SettingsError(
            f"messages on {topic} may reach {size:,} bytes, more than {bound}: "
            "use fewer --columns, or --to-format msgpack"
        )
    if owned and _raise_limit(cluster, topic, needed):
        return
    raise too_small(topic, size, limit)


def _raise_limit(cluster: Cluster, topic: str, needed: int) -> bool:
    """Try to raise the topic's limit, and tell whether the brokers then show the new one."""
    resource = ConfigResource("TOPIC", topic, {"max.message.bytes": str(needed)})
    try:
        cluster.ask(lambda: cluster.admin.alter_configs([resource], raise_on_unknown=False))
    except Unreachable:
        raise
    except RfmError as error:
        log.debug("cannot alter %s: %s", topic, error)

    for _ in range(_LOOKS_FOR_CHANGE):
        if message_limit(cluster, topic) >= needed:
            return True
        time.sleep(_LOOK_SECONDS)
    return False


def too_small(topic: str, size: int, limit: int | None = None) -> SettingsError:
    """Make the error for a topic that does not take a message of `size` bytes."""
    takes = "refuses that" if limit is None else f"takes {limit:,}"
    return SettingsError(
        f"messages on {topic} may reach {size:,} bytes, and it {takes}: "
        f"set its max.message.bytes to {size + BATCH_OVERHEAD}, or use fewer --columns"
    )
