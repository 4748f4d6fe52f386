"""The tutorial's commands, in their order, with a real broker and Alertmanager."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.deploy.support import ROOT, tool
from tests.support.cli import PATIENCE, wait_for
from tests.support.forked import write_stand_in
from tests.support.kafka import name
from tools.broker import free_port

PAGE = (ROOT / "docs/tutorial.md").read_text()
PATH = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
KEEPS_RUNNING = "# Keeps running\n"


class Reader:
    """Types the blocks one after another, with names and ports of its own."""

    def __init__(self, servers, folder):
        self.prefix = name("tutorial")
        self.running = []
        path = f"{write_stand_in(folder / '.bin')}:{PATH}"
        self._options = {"cwd": folder, "env": os.environ | {"PATH": path}, "text": True}
        page = re.sub(r"(9092/|-t |--job )(?=[a-z])", rf"\1{self.prefix}-", PAGE)
        page = page.replace("deploy/", f"{ROOT}/deploy/")
        ports = {port: str(free_port()) for port in ("9193", "9464", "9465")}
        page = re.sub("|".join(ports), lambda port: ports[port[0]], page)
        page = page.replace("127.0.0.1:9092", servers)
        self.blocks = re.findall(r"^```sh\n(.*?)^```", page, re.MULTILINE | re.DOTALL)

    def run(self, script=None):
        command = ["bash", "-ec", script or self.blocks.pop(0)]
        done = subprocess.run(command, capture_output=True, timeout=PATIENCE, **self._options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def start(self):
        script = self.blocks.pop(0)
        assert script.startswith(KEEPS_RUNNING)
        command = ["bash", "-c", f"exec {script.removeprefix(KEEPS_RUNNING)}"]
        self.running.append(subprocess.Popen(command, stdout=subprocess.DEVNULL, **self._options))

    def stop(self):
        running, self.running = self.running, []
        for process in running:
            process.send_signal(signal.SIGINT)
        assert [process.wait(60) for process in running] == [0] * len(running)


def opened(output):
    messages = map(json.loads, output.splitlines())
    return {(each["key"], each["columns"][0]["name"]) for each in messages}


def test_the_tutorial(kafka, tmp_path):
    for each in ("kcat", "amtool"):
        tool(each)
    reader = Reader(kafka.servers, tmp_path)
    planted = {("web-3", "memory_percent"), ("web-4", "temperature"), ("web-5", "latency_ms")}

    def has_topics(*names):
        return {f"{reader.prefix}-{each}" for each in names} <= set(kafka.topics())

    try:
        assert "requests_total" in reader.run()
        assert opened(reader.run()) > planted
        reader.start()
        wait_for(lambda: has_topics("metrics"))
        look = reader.blocks.pop(0)
        wait_for(
            lambda: opened(reader.run(look)) > planted
        )  # a person is slower than the simulator
        assert "web-5/" in (tmp_path / "report.html").read_text()
        reader.start()
        reader.start()
        wait_for(lambda: has_topics("servers.incidents"))
        incidents, alerts, status = reader.blocks.pop(0).splitlines()
        assert opened(reader.run(incidents))
        assert wait_for(lambda: re.findall(r"(web-\d): ", reader.run(alerts))) == ["web-5"]
        assert json.loads(reader.run(status))["daemons"] == 1
        reader.stop()

        assert json.loads(reader.run())["location"] == pytest.approx([0] * 5, abs=0.05)
        reader.start()
        reader.start()
        wait_for(lambda: has_topics("outliers", "sensors.results"))
        outlier, result = map(json.loads, reader.run().splitlines())
        assert {outlier["key"], result["key"]} <= {"s0", "s1", "s2"}
        assert reader.blocks == []
    finally:
        reader.stop()
