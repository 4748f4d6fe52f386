"""Producers that are known by the shape of their records. A new one is a module and a line here."""

from collections.abc import Sequence
from typing import Any

from rfm_stream.shaping.producers.base import RECORDS, KnownProducer
from rfm_stream.shaping.producers.collectd import COLLECTD
from rfm_stream.shaping.producers.debezium import DEBEZIUM
from rfm_stream.shaping.producers.graphite import GRAPHITE
from rfm_stream.shaping.producers.influx import INFLUX_EXPORT, TELEGRAF
from rfm_stream.shaping.producers.otlp import OTLP
from rfm_stream.shaping.producers.prometheus import PROMETHEUS
from rfm_stream.shaping.producers.senml import SENML

__all__ = ["PRODUCERS", "RECORDS", "KnownProducer", "recognise"]

_KNOWN = (
    TELEGRAF,
    INFLUX_EXPORT,
    PROMETHEUS,
    OTLP,
    COLLECTD,
    GRAPHITE,
    DEBEZIUM,
    SENML,
)
PRODUCERS = {producer.name: producer for producer in (RECORDS, *_KNOWN)}


def recognise(records: Sequence[Any]) -> KnownProducer | None:
    """The producer of most of these records, if it is a known one."""
    some = records[:: max(1, len(records) // 100)]
    for producer in _KNOWN:
        if 2 * sum(map(producer.wrote, some)) > len(some):
            return producer
    return None
