"""Fixtures that all tests may use, and what the workers of a parallel run share."""

import gc
import os
from contextlib import ExitStack
from typing import NamedTuple

import pytest

from tests.support import forked, scheduling, shared_broker
from tests.support.cli import Daemons
from tests.support.kafka import Kafka
from tools.broker import missing_tools


class BrokerAddress(NamedTuple):
    servers: str


def pytest_xdist_setupnodes(config):
    """Before the workers start, so that they find both servers in their environment."""
    forked.share_server()
    if not missing_tools():
        stack = ExitStack()
        config.add_cleanup(stack.close)
        broker = stack.enter_context(shared_broker.running_broker())
        os.environ[shared_broker.ADDRESS] = broker.servers


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Collecting imports millions of objects that stay. Looking for garbage there takes seconds."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.hookimpl(tryfirst=True)  # pytest-xdist reads the groups in the same hook
def pytest_collection_modifyitems(config, items):
    if hasattr(config, "workerinput"):
        scheduling.arrange(items)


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
def broker(java):
    """Other tests use it at the same time, so a test may only look at its own topics."""
    if shared_broker.ADDRESS in os.environ:
        yield BrokerAddress(os.environ[shared_broker.ADDRESS])
        return
    with shared_broker.running_broker() as started:
        yield BrokerAddress(started.servers)


@pytest.fixture
def kafka(broker):
    return Kafka(broker.servers)


@pytest.fixture
def daemons(tmp_path):
    with Daemons(tmp_path) as daemons:
        yield daemons
