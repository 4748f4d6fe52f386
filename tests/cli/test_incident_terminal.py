import pytest

from rfm_stream.cli.terminal import IncidentTerminalSink, TerminalSink
from rfm_stream.engine.output.incident_text import reading
from rfm_stream.formats.output.encoding import encode
from rfm_stream.monitor.cache import ResultCache
from tests.monitor.support import START, spiked, watched
from tests.notifying.support import incident


def test_incidents_are_in_the_order_of_time_and_in_the_jobs_zone(capsys):
    messages = [
        incident("a", START, key="[red]\x1b[2J"),
        incident("a", START, START + 2700, key="[red]\x1b[2J") | {"accepted": True},
        incident("b", START + 60, key=None, kind="silence"),
    ]
    IncidentTerminalSink("Europe/Paris").write([encode(messages, "json")])
    assert capsys.readouterr().out.splitlines() == [
        r"2026-09-21 16:14:00 CEST  opened  [red]\x1b[2J  score 3.2",
        "    oven.temp is 211.4, expected 172 to 188.3",
        "2026-09-21 16:15:00 CEST  silent  no rows arrive",
        r"2026-09-21 16:59:00 CEST  closed  [red]\x1b[2J  after 45 min, peak score 3.2, "
        "and is the new normal",
    ]


@pytest.mark.parametrize(
    ("value", "low", "high", "text"),
    [
        (None, None, None, "missing"),
        (3, 0, 0, "3, expected 0"),
        (1e9 + 30, 1e9, 1e9 + 2, "1,000,000,030, expected 1,000,000,000 to 1,000,000,002"),
        (123_456.7, -1e-9, 2e3, "123,457, expected -1e-09 to 2,000"),
        (1e308, -1e308, 1.0, "1e+308, expected -1e+308 to 1"),
    ],
)
def test_a_reading_can_be_told_from_its_range(value, low, high, text):
    assert reading({"name": "a", "value": value, "low": low, "high": high}) == f"a is {text}"


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(("rows", "state"), [(5, "learning"), (1005, "in an incident")])
def test_the_result_of_a_watched_key(capsys, live, rows, state):
    cache = ResultCache()
    watched(cache, "kiln", spiked(rows))
    TerminalSink(live=live).write([encode(cache.latest.values(), "json")])
    output = capsys.readouterr().out
    assert output.startswith(f"kiln: {state}, after {rows:,} rows of 3 columns")
    assert ("expected" in output) != live
