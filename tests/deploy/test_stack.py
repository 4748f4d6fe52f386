"""The Compose stack's own commands and Prometheus settings, as processes on the real broker."""

import json
import math
import re
import shlex
import subprocess
import urllib.parse
import urllib.request

import pytest
import yaml

from tests.deploy.support import DEPLOY, alert_rules, complaints, load, tool
from tests.support.cli import Daemons, rfm, wait_for
from tests.support.kafka import name
from tools.broker import free_port

DASHBOARD = json.loads((DEPLOY / "grafana/dashboard.json").read_text())
VARIABLES = {"$job": "rfm-sensors", "$key": ".*", "$__rate_interval": "1m"}


class Prometheus:
    def __init__(self, folder, target):
        config = load("prometheus/prometheus.yml")
        config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        config["rule_files"] = [str(DEPLOY / "prometheus" / each) for each in config["rule_files"]]
        config["scrape_configs"][0]["static_configs"] = [{"targets": [target]}]
        (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
        self._address = f"127.0.0.1:{free_port()}"
        options = f"--web.listen-address={self._address}", "--storage.tsdb.path=data"
        command = [tool("prometheus"), "--config.file=prometheus.yml", *options]
        with (folder / "prometheus.log").open("w") as log:
            self.process = subprocess.Popen(command, cwd=folder, stderr=log)

    def ask(self, path, **query):
        url = f"http://{self._address}/api/v1/{path}?{urllib.parse.urlencode(query)}"
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(url, timeout=30) as answer:
            return json.load(answer)["data"]

    def values(self, expression):
        for variable, value in VARIABLES.items():
            expression = expression.replace(variable, value)
        try:
            return [
                float(each["value"][1]) for each in self.ask("query", query=expression)["result"]
            ]
        except OSError:
            return []


@pytest.fixture(scope="module")
def stack(broker, tmp_path_factory):
    tool("prometheus")
    folder, prefix = tmp_path_factory.mktemp("stack"), name("stack")

    def arguments(service):
        command = load("compose.yaml")["services"][service]["command"]
        command = re.sub(r"(?<=[/ ])(readings|sensors)\b", rf"{prefix}-\1", command)
        return shlex.split(command.replace("kafka:9092", broker.servers))

    rfm(*arguments("topic"))
    with Daemons(folder) as daemons:
        daemon = daemons.start(*arguments("daemon"), http=True)
        daemons.start(*arguments("simulator"))
        prometheus = Prometheus(folder, f"127.0.0.1:{daemon.port}")
        try:
            for counter in ("rfm_windows_total", "rfm_outliers_total"):
                daemon.wait_for(lambda c=counter: any(prometheus.values(f"rate({c}[1m])")), 300)
            yield daemon, prometheus
        finally:
            prometheus.process.kill()
            prometheus.process.wait()


def test_promtool_is_content_with_a_running_daemon(stack):
    daemon, _ = stack
    assert daemon.get("/readyz") == (200, "ok\n")
    assert not complaints("promtool", "check", "metrics", stdin=daemon.get("/metrics")[1])


def test_every_dashboard_query_returns_numbers(stack):
    _, prometheus = stack
    queries = [each["expr"] for panel in DASHBOARD["panels"] for each in panel.get("targets", ())]

    def empty():
        return [q for q in queries if not any(map(math.isfinite, prometheus.values(q)))]

    assert len(queries) > 20
    wait_for(lambda: not empty(), 20, empty)


def test_every_dashboard_variable_has_values(stack):
    _, prometheus = stack
    found = {}
    for variable in DASHBOARD["templating"]["list"][1:]:
        series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        match = {"match[]": series.replace("$job", VARIABLES["$job"])}
        found[variable["name"]] = prometheus.ask(f"label/{label}/values", **match)
    assert found["job"] == ["rfm-sensors"]
    assert found["key"] and set(found["key"]) <= {"s0", "s1", "s2", "s3"}


def test_every_alert_reads_series_that_exist(stack):
    _, prometheus = stack
    expressions = " ".join(rule["expr"] for rule in alert_rules())
    selectors = set(re.findall(r"\b(?:rfm_\w+|process_\w+|up)(?:\{.*?\})?", expressions))
    assert [each for each in selectors if not prometheus.values(each)] == []
    rules = [rule for group in prometheus.ask("rules")["groups"] for rule in group["rules"]]
    assert [rule["health"] for rule in rules] == ["ok"] * len(alert_rules())
    assert [rule["name"] for rule in rules if rule["state"] == "firing"] == []
