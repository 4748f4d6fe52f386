"""A notifier, driven as the engine drives it."""

import time
from datetime import UTC, datetime

from rfm_stream.engine.output.notifying import Notifier
from rfm_stream.engine.status import Status
from rfm_stream.settings import Settings

PARTITION = "estimates/0"
PATIENCE = 60


def incident(name, opened, closed=None, key="kiln", kind="deviation"):
    def stamp(at):
        return at and datetime.fromtimestamp(at, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")

    column = {"name": "oven.temp", "value": 211.4, "expected": 180.1, "low": 172.0, "high": 188.3}
    return {
        **{"format": 1, "job": "plant", "key": key, "id": name, "kind": kind},
        "state": "closed" if closed else "open",
        **{"opened": stamp(opened), "closed": stamp(closed), "score": 3.2},
        "columns": [column] if kind == "deviation" else [],
    }


class Job:
    def __init__(self, urls, state=None, later=0.0):
        self.status, self.state, self.later = Status(), dict(state or {}), later
        self.notifier = Notifier(Settings(notify=urls), self.status, lambda: self.now)
        self.notifier.restore(PARTITION, self.state | {"progress": b"another's"})

    @property
    def now(self):
        return time.time() + self.later

    @property
    def counts(self):
        return next(iter(self.status.deliveries.values()))

    def commit(self, *messages):
        for message in messages:
            self.notifier.add(PARTITION, message)
        changed = self.state | self.notifier.changes(PARTITION)
        self.state = {name: value for name, value in changed.items() if value is not None}
        self.notifier.committed()

    def reach(self, newest, every=10, key="kiln"):
        self.notifier.reached(key, int(newest * 1e6), int(every * 1e6))

    def settle(self):
        self.commit()
        self.notifier.flush(PATIENCE)
        self.commit()
        assert not self.notifier.dirty
