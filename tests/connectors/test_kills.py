"""Kill a run at random moments: not a bit of its result may change.

`python -m benchmarks.faults kills` is the long form of these tests.
"""

import pytest

from tests.support.kills import CASES, kill_a_kafka_job, kill_with_a_state_file

KILLS = 10  # with these, the rows fill the store and go on beyond it


@pytest.mark.parametrize("case", CASES)
def test_sqlite(case, daemons, tmp_path):
    kill_with_a_state_file(case, KILLS, daemons, tmp_path)


@pytest.mark.parametrize("case", CASES)
def test_kafka(case, kafka, daemons, tmp_path):
    kill_a_kafka_job(case, KILLS, kafka, daemons, tmp_path)
