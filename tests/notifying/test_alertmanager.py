import pytest

from rfm_stream.engine.output.notifying import receivers
from tests.monitor.support import AWKWARD
from tests.notifying.support import incident
from tests.support.cli import wait_for
from tests.support.receivers import Alertmanager


@pytest.fixture
def alertmanager(tmp_path, hook):
    with Alertmanager(tmp_path, hook) as alertmanager:
        yield alertmanager


def pages(hook):
    return [(a["labels"]["incident"], a["status"]) for page in hook.taken for a in page["alerts"]]


def test_an_incident_fires_and_resolves(jobs, hook, alertmanager):
    alertmanager.start()
    job = jobs(alertmanager.url)
    now = job.now
    job.commit(incident("a", now))
    wait_for(lambda: pages(hook))
    (alert,) = alertmanager.alerts()
    labels = {"rfm_job": "plant", "key": "kiln", "kind": "deviation", "incident": "a"}
    assert alert["labels"] == labels | {"alertname": "RfmIncident", "severity": "warning"}
    assert alert["annotations"]["summary"] == "kiln: oven.temp is unusual"
    assert alert["annotations"]["description"] == "oven.temp is 211.4, expected 172 to 188.3"
    job.commit(incident("a", now, now), incident("b", now, kind="silence"))
    wait_for(lambda: len(pages(hook)) == 3)
    assert sorted(pages(hook)) == [("a", "firing"), ("a", "resolved"), ("b", "firing")]


def test_it_takes_any_key_and_a_clock_that_is_ahead(jobs, alertmanager):
    alertmanager.start()
    job, keys = jobs(f"{alertmanager.url}/api/v2/alerts"), [*AWKWARD, None, *map(str, range(100))]
    job.commit(*(incident(repr(key), job.now + 86_400, key=key) for key in keys))
    job.settle()
    assert {alert["labels"].get("key") for alert in alertmanager.alerts()} == set(keys)


def test_it_pages_for_what_it_missed_and_is_reminded_after_a_restart(
    jobs, hook, alertmanager, monkeypatch
):
    monkeypatch.setattr(receivers.Alertmanager, "repeat_seconds", 0.1)
    job = jobs(alertmanager.url)
    now = job.now
    job.commit(incident("missed", now), incident("missed", now, now), incident("lasting", now))
    wait_for(lambda: job.counts.failures)
    alertmanager.start()
    wait_for(lambda: len(pages(hook)) == 2)
    assert sorted(pages(hook)) == [("lasting", "firing"), ("missed", "firing")]
    job.settle()
    job.notifier.close()
    jobs(alertmanager.url, state=job.state)
    alertmanager.stop()
    alertmanager.start()
    assert [alert["labels"]["incident"] for alert in wait_for(alertmanager.alerts)] == ["lasting"]


def test_a_clock_slightly_ahead_of_its_own_still_resolves(jobs, alertmanager):
    alertmanager.start()
    job = jobs(alertmanager.url, later=5.0)
    job.commit(incident("a", job.now))
    wait_for(alertmanager.alerts)
    job.commit(incident("a", job.now, job.now))
    job.settle()
    assert alertmanager.alerts() == []


def test_an_alert_has_the_labels_of_its_source_and_keeps_them(jobs, hook, alertmanager):
    alertmanager.start()
    job = jobs(alertmanager.url)
    now = job.now
    theirs = {"k8s.node.name": "n1", "key": "theirs", "1st": "x", "zoné": "b"}
    more = {"scope": "key", "group": "kilns", "labels": theirs}
    job.commit(incident("a", now) | more)
    (alert,) = wait_for(alertmanager.alerts)
    wanted = {"k8s_node_name": "n1", "exported_key": "theirs", "_1st": "x", "zon_": "b"}
    wanted |= {"key": "kiln", "group": "kilns", "column": "oven.temp"}
    assert alert["labels"].items() >= wanted.items()

    wait_for(lambda: pages(hook))
    job.commit(incident("a", now, now) | more | {"labels": {"zone": "c"}})
    wait_for(lambda: pages(hook) == [("a", "firing"), ("a", "resolved")])
