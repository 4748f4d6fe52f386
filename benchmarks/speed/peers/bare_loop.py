"""A loop of confluent-kafka's consume() that decodes to NumPy and does nothing more.

Its arguments are SERVERS TOPIC COUNT FORM. It prints the records and the numbers that it read, and
its seconds of wall and CPU time. Each form is one comprehension, since a helper function for each
message would slow the peer down, and flatter us.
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

_items = itemgetter(*NAMES)
_attributes = attrgetter(*NAMES)
_metrics = itemgetter(*METRICS)
_unpack = msgspec.msgpack.Decoder().decode
_read_avro = fastavro.schemaless_reader
_avro = fastavro.parse_schema(AVRO)
_host = fastavro.parse_schema(HOST_AVRO)
_protobuf = reading_class().FromString
_otlp = MetricsData.FromString

FORMS: dict[str, Callable[[list[Any]], list[Any]]] = {
    "msgspec": lambda batch: [_unpack(message.value()) for message in batch],
    "json": lambda batch: [_items(loads(message.value())) for message in batch],
    "connect": lambda batch: [_items(loads(message.value())["payload"]) for message in batch],
    "debezium": lambda batch: [
        _items(loads(message.value())["payload"]["after"]) for message in batch
    ],
    "avro": lambda batch: [
        _items(_read_avro(BytesIO(message.value()[5:]), _avro)) for message in batch
    ],
    "hosts": lambda batch: [
        _metrics(_read_avro(BytesIO(message.value()[5:]), _host)) for message in batch
    ],
    "protobuf": lambda batch: [_attributes(_protobuf(message.value())) for message in batch],
    "telegraf": lambda batch: [
        value for message in batch for value in loads(message.value())["fields"].values()
    ],
    "prometheus": lambda batch: [float(loads(message.value())["value"]) for message in batch],
    "otlp": lambda batch: [
        point.as_double
        for message in batch
        for resource in _otlp(message.value()).resource_metrics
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
    decode = FORMS[form]
    records = 0
    numbers = 0

    batch = consumer.consume(min(1000, count), 30)
    wall = time.perf_counter()
    cpu = time.process_time()
    while True:
        records += len(batch)
        numbers += np.array(decode(batch), float).size
        if records == count or time.perf_counter() - wall > MOST_SECONDS:
            break
        batch = consumer.consume(min(1000, count - records), 30)
    print(records, numbers, time.perf_counter() - wall, time.process_time() - cpu)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]), sys.argv[4])
