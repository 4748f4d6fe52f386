import time
from itertools import islice

import numpy as np
import pytest

from rfm_stream.cli.simulate import streams
from rfm_stream.cli.simulate.telemetry import Telemetry, stamp

END = 1_790_000_040


def test_a_row_a_minute_for_each_host_up_to_the_end(daemons):
    options = "telemetry", "--days", 1, "--keys", 2, "--end", "2026-09-21T03:00:30+02:00"
    done = daemons.run("simulate", *options)
    rows = done.results
    assert (rows[0]["time"], rows[-1]["time"]) == ("2026-09-20T00:00:00Z", "2026-09-21T01:00:00Z")
    assert [row["host"] for row in rows] == ["web-1", "web-2"] * (25 * 60 + 1)
    assert (np.diff([row["requests_total"] for row in rows[::2]]) > 0).all()
    assert "planted at 2026-09-21T00:30:00Z on web-1: latency triples" in done.log
    assert daemons.run("simulate", *options, "--rows", 5).results == rows[:5]
    assert daemons.run("simulate", *options, "--rows", 5, "--seed", 1).results != rows[:5]


def test_following_holds_each_later_minute_until_it_comes():
    blocks = islice(streams.of_telemetry(Telemetry(END, days=0), follow=True), 3)
    assert [(each.time, each.rows[-1][0]) for each in blocks] == [
        (0, stamp(END)),
        (END + 60, stamp(END + 60)),
        (END + 120, stamp(END + 120)),
    ]


def test_it_ends_now_unless_told_otherwise(daemons):
    before = time.time()
    last = daemons.run("simulate", "telemetry", "--days", 0, "--keys", 1).results[-1]["time"]
    assert stamp(before - 60) <= last <= stamp(time.time())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["telemetry", "--end", "noon"], "--end is a time such as"),
        (["telemetry", "--bursts", 0.1], "--bursts is no option of the model telemetry"),
        (["scatter", "--follow"], "--follow is no option of the model scatter"),
        (["servers"], "choose from telemetry, fleet, scatter"),
    ],
)
def test_wrong_settings(daemons, arguments, message):
    assert message in daemons.error_of("simulate", *arguments, code=2)
