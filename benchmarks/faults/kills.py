"""The long run of the kill tests.

Each task runs with a state file and as a Kafka job, and is killed at random moments. Its last
result must be an undisturbed run's, bit for bit. If not, this ends in an AssertionError.
"""

import tempfile
from pathlib import Path

from benchmarks.tables import Table
from tests.support.cli import Daemons
from tests.support.kafka import Kafka
from tests.support.kills import CASES, kill_a_kafka_job, kill_with_a_state_file
from tests.support.shared_broker import running_broker


def killed_runs(kills: int) -> Table:
    yield "Unchanged", "Kills with a state file", "Kills in Kafka"
    with running_broker() as broker:
        kafka = Kafka(broker.servers)
        for case in CASES:
            with tempfile.TemporaryDirectory() as name, Daemons(Path(name)) as daemons:
                kill_with_a_state_file(case, kills, daemons, Path(name))
                kill_a_kafka_job(case, kills, kafka, daemons, Path(name))
            yield case, kills, kills
