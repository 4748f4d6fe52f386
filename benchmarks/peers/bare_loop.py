"""SERVERS TOPIC COUNT FORMAT: confluent-kafka's consume(), decoding to NumPy and nothing more."""

import sys
import time

import msgpack
import numpy as np
import orjson
from confluent_kafka import Consumer, TopicPartition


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
    seen, began, unpack, loads = 0, 0.0, msgpack.unpackb, orjson.loads
    while seen < count:
        messages = consumer.consume(min(1000, count - seen), 10)
        began = began or time.perf_counter()
        if form == "json":
            rows = np.array([[*loads(each.value()).values()] for each in messages])  # type: ignore[arg-type]
        else:
            rows = np.array([unpack(each.value()) for each in messages])
        seen += len(rows)
    print(time.perf_counter() - began, rows[:, 0].mean())


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]), sys.argv[4])
