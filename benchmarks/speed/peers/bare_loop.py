"""SERVERS TOPIC COUNT FORM: confluent-kafka's consume(), decoding to NumPy and nothing more.

It prints the records and the numbers that it read, and its seconds of wall and CPU time.
"""

import sys
import time
from collections.abc import Callable
from io import BytesIO
from operator import attrgetter, itemgetter
from typing import Any

import fastavro
import msgspec
import numpy as np
from confluent_kafka import Consumer, TopicPartition
from opentelemetry.proto.metrics.v1.metrics_pb2 import MetricsData
from orjson import loads

from benchmarks.speed.peers.schemas import AVRO, HOST_AVRO, METRICS, NAMES, reading_class

MOST_SECONDS = 1.2  # its rate is steady from the start

_items, _attributes = itemgetter(*NAMES), attrgetter(*NAMES)
_unpack = msgspec.msgpack.Decoder().decode
_avro, _read_avro = fastavro.parse_schema(AVRO), fastavro.schemaless_reader
_host, _metrics = fastavro.parse_schema(HOST_AVRO), itemgetter(*METRICS)
_protobuf, _otlp = reading_class().FromString, MetricsData.FromString

FORMS: dict[str, Callable[[list[Any]], list[Any]]] = {
    "msgspec": lambda batch: [_unpack(each.value()) for each in batch],
    "json": lambda batch: [_items(loads(each.value())) for each in batch],
    "connect": lambda batch: [_items(loads(each.value())["payload"]) for each in batch],
    "debezium": lambda batch: [_items(loads(each.value())["payload"]["after"]) for each in batch],
    "avro": lambda batch: [_items(_read_avro(BytesIO(each.value()[5:]), _avro)) for each in batch],
    "hosts": lambda batch: [
        _metrics(_read_avro(BytesIO(each.value()[5:]), _host)) for each in batch
    ],
    "protobuf": lambda batch: [_attributes(_protobuf(each.value())) for each in batch],
    "telegraf": lambda batch: [
        value for each in batch for value in loads(each.value())["fields"].values()
    ],
    "prometheus": lambda batch: [float(loads(each.value())["value"]) for each in batch],
    "otlp": lambda batch: [
        point.as_double
        for each in batch
        for resource in _otlp(each.value()).resource_metrics
        for scope in resource.scope_metrics
        for metric in scope.metrics
        for point in metric.gauge.data_points
    ],
}


def main(servers: str, topic: str, count: int, form: str) -> None:
    consumer = Consumer(
        {
            "bootstrap.servers": servers,
            "group.id": "bare",
            "enable.auto.commit": False,
            # Its default pause of a second, whenever its queue fills, would hold it back.
            "fetch.queue.backoff.ms": 1,
        }
    )
    consumer.assign([TopicPartition(topic, 0, 0)])
    decode, records, numbers = FORMS[form], 0, 0
    batch = consumer.consume(min(1000, count), 30)
    wall, cpu = time.perf_counter(), time.process_time()
    while True:
        records, numbers = records + len(batch), numbers + np.array(decode(batch), float).size
        if records == count or time.perf_counter() - wall > MOST_SECONDS:
            break
        batch = consumer.consume(min(1000, count - records), 30)
    print(records, numbers, time.perf_counter() - wall, time.process_time() - cpu)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]), sys.argv[4])
