"""A fleet on a real broker, with three daemons, kills and a real Alertmanager."""

import itertools
import json
import random
import time
from datetime import datetime, timedelta
from pathlib import Path

import pytest
import yaml

from tests.fleet.support import END, fleet, in_order, lines_of, write_lines
from tests.fleet.test_command import watch
from tests.support.cli import wait_for
from tests.support.kafka import impatient, name
from tests.support.receivers import Alertmanager, Webhook

ROUTES = Path(__file__).parents[2] / "deploy/prometheus/alertmanager.yml"


def send(kafka, topic, lines):
    kafka.send(topic, lines, keys=[line.split('"')[7] for line in lines])  # by the pod


def moved(line, by):
    record = json.loads(line)
    return json.dumps(record | {"time": (datetime.fromisoformat(record["time"]) + by).isoformat()})


def assert_those_of_the_file(kafka, job, wanted):
    incidents = [each for each in kafka.documents(f"{job}.incidents") if each["kind"] != "silence"]
    assert in_order(incidents) == in_order(wanted[0])
    assert (
        [each | {"job": None} for each in kafka.documents(f"{job}.situations")] == wanted[1] != []
    )
    assert kafka.documents(f"{job}.dead-letters") == []


@pytest.mark.parametrize(
    "model",
    [
        fleet("deploy-outage", days=0.6, pod_count=72, service_count=8),
        fleet("zone", days=0.2, pod_count=2000, service_count=1, lead=1200),
    ],
    ids=["eight services", "a group of 2000"],
)
def test_three_daemons_under_kills_give_what_the_file_does(model, kafka, daemons, tmp_path):
    lines = lines_of(model)
    wanted = watch(write_lines(tmp_path / "in.jsonl", lines))
    topic, job = kafka.create(partitions=3), name("job")
    command = "watch", kafka.url(topic), "--job", job, *impatient(tmp_path)
    chance = random.Random(0)

    # The last part holds the fault, and each kill falls just after a part was sent.
    cuts = [round(len(lines) * share) for share in (0, 0.3, 0.6, 0.87, 0.95, 1)]
    running = [daemons.start(*command, http=True) for _ in range(3)]
    for start, end in itertools.pairwise(cuts):
        send(kafka, topic, lines[start:end])
        victim = running.pop(chance.randrange(3))
        victim.wait_for(lambda: victim.metric("rfm_checkpoints_total"))  # noqa: B023
        time.sleep(chance.random())
        victim.kill()
        running.append(daemons.start(*command, http=True))
    for daemon in running:
        daemon.kill()
    for daemon in [daemons.start(*command, "--until-end") for _ in range(3)]:
        daemon.ended()
    assert_those_of_the_file(kafka, job, wanted)


def test_alertmanager_pages_once_for_an_outage_of_three_services(kafka, daemons, tmp_path):
    lines = lines_of(fleet("outage", days=1.2, lead=900))
    by = timedelta(seconds=int(time.time()) - END)
    lines = [moved(line, by) for line in lines]
    topic, job = kafka.create(partitions=3), name("job")
    send(kafka, topic, lines)
    route = yaml.safe_load(ROUTES.read_text())["route"]
    route["routes"] = [
        each | {"receiver": "pager", "group_interval": "1s"} for each in route["routes"]
    ]

    with Webhook() as pager, Alertmanager(tmp_path, pager, route) as alertmanager:
        alertmanager.start()
        flags = (
            "--notify",
            alertmanager.url,
            "--notify-per",
            "situation",
            "--severity",
            "critical=1",
        )
        running = [daemons.start("watch", kafka.url(topic), "--job", job, *flags) for _ in range(3)]

        def has_grown():
            return any("search" in each["annotations"]["summary"] for each in alertmanager.alerts())

        running[0].wait_for(has_grown)
        wait_for(lambda: pager.taken)
        for daemon in running:
            daemon.stop()
        (alert,) = alertmanager.alerts()

    (notification,) = pager.taken
    assert [each["labels"] for each in notification["alerts"]] == [alert["labels"]]
    opening = kafka.documents(f"{job}.situations")[0]
    assert alert["labels"] == opening["labels"] | {
        **{"alertname": "RfmSituation", "severity": "critical", "rfm_job": job},
        **{"situation": opening["id"], "group": "cart", "column": opening["columns"][0]},
    }
    assert (alert["labels"]["service"], alert["labels"]["version"]) == ("cart", "v1")
