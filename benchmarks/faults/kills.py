"""python -m benchmarks.faults kills [KILLS]: the long run of the kill tests.

Each task runs with a state file and as a Kafka job, and is killed at random moments. Its last
result must be an undisturbed run's, bit for bit. If not, this ends in an AssertionError.
"""

import sys
import tempfile
from pathlib import Path

from tests.support.cli import Daemons
from tests.support.kafka import Kafka
from tests.support.kills import CASES, kill_a_kafka_job, kill_with_a_state_file
from tests.support.shared_broker import running_broker


def main(kills: int = 30) -> None:
    with running_broker() as broker:
        kafka = Kafka(broker.servers)
        for case in CASES:
            with tempfile.TemporaryDirectory() as name, Daemons(Path(name)) as daemons:
                kill_with_a_state_file(case, kills, daemons, Path(name))
                kill_a_kafka_job(case, kills, kafka, daemons, Path(name))
            print(f"{case}: unchanged by {kills} kills with a state file, and {kills} in Kafka")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
