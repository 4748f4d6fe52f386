import os

import pytest

from tests.support.cli import Daemons
from tests.support.kafka import Kafka
from tools.broker import Broker, missing_tools


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI has every tool, so a skip there means that something went untested."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"skipped in CI: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def _no_settings_from_the_shell(monkeypatch):
    for name in [name for name in os.environ if name.startswith("RFM_")]:
        monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def java():
    if missing := missing_tools():
        pytest.skip(missing)


@pytest.fixture(scope="session")
def broker(java, tmp_path_factory):
    broker = Broker(tmp_path_factory.mktemp("broker"))
    broker.start()
    yield broker
    broker.stop(kill=True)


@pytest.fixture
def kafka(broker):
    return Kafka(broker.servers)


@pytest.fixture
def daemons(tmp_path):
    with Daemons(tmp_path) as daemons:
        yield daemons
