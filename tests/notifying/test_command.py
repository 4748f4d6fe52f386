"""`watch --notify` as a user runs it."""

import json

import pytest

from tests.support.receivers import Webhook
from tools.broker import free_port


@pytest.fixture
def metrics(daemons, tmp_path):
    """Its past holds closed incidents, and the latency of web-5 is high now."""
    daemons.run("simulate", "telemetry", "--days", 5, "--to", tmp_path / "metrics.csv")
    return tmp_path / "metrics.csv"


def test_a_page_outlasts_a_kill_and_its_secret_is_shown_nowhere(daemons, metrics, tmp_path):
    port, state = free_port(), tmp_path / "state"
    url = f"http://me:s3cret@127.0.0.1:{port}/s3cret?token=s3cret"
    options = "--state", state, "--notify", url, "--log-level", "debug", "--grace", "0"
    first = daemons.start("watch", "-", *options, http=True)
    first.process.stdin.write(metrics.read_bytes())
    first.process.stdin.flush()
    first.wait_for(lambda: first.metric("rfm_notifications_failed_total"), 300)
    first.wait_for(lambda: first.metric("rfm_past_incidents_total") >= 3)
    shown = [first.get(path)[1] for path in ("/metrics", "/page/data", "/incidents", "/readyz")]
    assert "Connection refused" in shown[1] and shown[3] == "ok\n"
    first.kill()
    stored = b"".join(each.read_bytes() for each in tmp_path.glob("state*"))
    assert "s3cret" not in "".join([*shown, first.log]) and b"s3cret" not in stored

    with Webhook(port) as hook:
        second = daemons.start("watch", "-", *options)
        header, *_, last = metrics.read_bytes().splitlines(keepends=True)
        second.process.stdin.write(header + last)
        second.process.stdin.flush()
        second.wait_for(lambda: hook.taken)
        second.stop()
    assert hook.taken[0] in first.results
    assert {(each["key"], each["state"]) for each in hook.taken} == {("web-5", "open")}


def test_a_finite_run_delivers_before_it_ends_and_the_next_repeats_nothing(
    daemons, metrics, hook, tmp_path
):
    options = "--state", tmp_path / "state", "--notify", hook.url, "--report", tmp_path / "r.html"
    printed = daemons.run("watch", metrics, *options).results
    assert len(printed) > 6 and json.dumps(printed[0]["id"]) in (tmp_path / "r.html").read_text()
    assert [each["key"] for each in hook.taken] == ["web-5"]
    assert daemons.run("watch", metrics, *options).results == []
    assert len(hook.taken) == 1
