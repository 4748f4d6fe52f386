"""Waiting for a write. The client would wait for ever, even for a topic that has been deleted."""

import math
import time
from collections.abc import Callable, Collection
from concurrent.futures import Future, wait
from contextlib import suppress
from threading import Thread

from rfm_connectors.kafka.cluster.client import Cluster, Unreachable
from rfm_stream.errors import RfmError

_LOOK_SECONDS = 2.0


def await_write(
    work: Callable[[], None], cluster: Cluster, topics: Collection[str], seconds: float = math.inf
) -> None:
    """`work` gets a thread that can be left. Raises TimeoutError after `seconds`."""
    outcome: Future[None] = Future()

    def run() -> None:
        try:
            work()
            outcome.set_result(None)
        except Exception as error:
            outcome.set_exception(error)

    Thread(target=run, name="write", daemon=True).start()
    deadline, absent = time.monotonic() + seconds, set[str]()
    while not wait([outcome], min(_LOOK_SECONDS, max(deadline - time.monotonic(), 0))).done:
        if time.monotonic() >= deadline:
            raise TimeoutError(f"no answer from Kafka in {seconds:g} seconds")
        before, absent = absent, set()
        with suppress(Unreachable):
            absent = set(topics) - cluster.topics(topics, patience=0).keys() if topics else absent
        # Twice in a row, since a broker that has just started may not know of it yet.
        if gone := absent & before:
            raise RfmError(f"topic {min(gone)} was deleted, and this run writes to it")
    outcome.result()
