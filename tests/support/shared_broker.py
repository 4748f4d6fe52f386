"""The one broker that most tests use, each with topics of its own."""

import os
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tools.broker import Broker

ADDRESS = "TESTS_BROKER"  # in the environment, so that pytest's workers share the broker
_MEMORY = Path("/dev/shm")
_ROOM = 2 * 2**30
# A run of the suite leaves thousands of partitions, and each maps two indexes of this size.
_SETTINGS = {"log.index.size.max.bytes": 2**16}


def _home():
    """In memory if there is room, since Kafka syncs several files for each new partition."""
    if os.access(_MEMORY, os.W_OK) and shutil.disk_usage(_MEMORY).free > _ROOM:
        return _MEMORY
    return None


@contextmanager
def running_broker():
    with tempfile.TemporaryDirectory(prefix="rfm-broker-", dir=_home()) as folder:
        broker = Broker(Path(folder), settings=_SETTINGS)
        try:
            broker.start()
            yield broker
        finally:
            broker.stop(kill=True)
