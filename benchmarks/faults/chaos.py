"""The long run of the chaos test.

Three daemons work on three brokers through every kind of fault, network partitions among them.
A broken guarantee is an AssertionError, and the logs are then kept.
"""

import shutil
import sys
import tempfile
import time
from itertools import count
from pathlib import Path

from benchmarks.tables import Table
from tests.support.chaos import run_chaos, seeded_faults
from tools.broker.cluster import ThreeBrokers


def chaos(faults: int, seed: int) -> Table:
    folder = Path(tempfile.mkdtemp(prefix="rfm-chaos-"))
    print(f"The logs are in {folder}", file=sys.stderr)
    numbers = count(1)

    def report(fault: str) -> None:
        print(time.strftime("%H:%M:%S"), f"{next(numbers)}/{faults}", fault, file=sys.stderr)

    with ThreeBrokers(folder) as cluster:
        counts = run_chaos(cluster, folder, seed, seeded_faults(seed, faults), report)
    shutil.rmtree(folder)

    print("All guarantees held.\n")
    yield "What", "Count"
    yield from sorted(counts.items())
