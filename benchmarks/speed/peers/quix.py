"""Quix Streams with a count window of 1,000, and NumPy's mean and covariance of each.

Its arguments are SERVERS TOPIC COUNT. It prints its seconds, and the first column's last mean.
"""

import sys
import tempfile
import time
import uuid
from typing import Any

import msgpack
import numpy as np
from quixstreams import Application


def main(servers: str, topic: str, count: int, folder: str) -> None:
    name = f"quix-{uuid.uuid4().hex[:8]}"
    app = Application(
        servers,
        consumer_group=name,
        auto_offset_reset="earliest",
        state_dir=folder,
        loglevel="ERROR",
    )
    times = []
    means = []

    def summarise(window: dict[str, Any]) -> dict[str, Any]:
        rows = np.array(window["value"])
        means.append(rows.mean(axis=0))
        times.append(time.perf_counter())
        if len(means) * 1000 >= count:
            app.stop()
        return {"mean": means[-1].tolist(), "covariance": np.cov(rows.T).tolist()}

    frame = app.dataframe(app.topic(topic, value_deserializer="bytes")).apply(msgpack.unpackb)
    windows = frame.tumbling_count_window(count=1000).collect().final()
    windows.apply(summarise).to_topic(app.topic(f"{name}-results"))
    app.run()
    # Timed from its first window, and scaled up to all of them.
    print((times[-1] - times[0]) * len(times) / (len(times) - 1), means[-1][0])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as state:
        main(sys.argv[1], sys.argv[2], int(sys.argv[3]), state)
