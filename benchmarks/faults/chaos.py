"""python -m benchmarks.faults.chaos [FAULTS [SEED]]: the long run of the chaos test.

Three daemons work on three brokers through every kind of fault, network partitions among them. A
fault takes about ten seconds. A broken guarantee is an AssertionError, and the logs are then kept.
"""

import shutil
import sys
import tempfile
import time
from itertools import count
from pathlib import Path

from tests.support.chaos import run_chaos, seeded_faults
from tools.broker.cluster import ThreeBrokers


def main(faults: int = 200, seed: int = 1) -> None:
    folder, numbers = Path(tempfile.mkdtemp(prefix="rfm-chaos-")), count(1)
    print(f"The logs are in {folder}", file=sys.stderr)

    def report(fault: str) -> None:
        print(time.strftime("%H:%M:%S"), f"{next(numbers)}/{faults}", fault, file=sys.stderr)

    with ThreeBrokers(folder) as cluster:
        counts = run_chaos(cluster, folder, seed, seeded_faults(seed, faults), report)
    print("All guarantees held.\n\n| What | Count |\n|---|---|")
    for what, number in sorted(counts.items()):
        print(f"| {what} | {number:,} |")
    shutil.rmtree(folder)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
