"""python -m benchmarks.chaos [ROUNDS [SEED]]: the long run of the chaos test.

The broker stays away for a minute. Any broken guarantee is an AssertionError.
"""

import sys

from benchmarks.cluster import running_broker
from tests.support.chaos import run_chaos

if __name__ == "__main__":
    rounds = int(sys.argv[1]) if len(sys.argv) > 1 else 60
    seed = int(sys.argv[2]) if len(sys.argv) > 2 else 1
    with running_broker() as broker:
        print("All guarantees held:", run_chaos(broker, broker.folder, seed, rounds, outage=60))
