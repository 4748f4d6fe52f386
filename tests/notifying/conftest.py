import pytest

from rfm_stream.engine.output.notifying import sender
from tests.notifying.support import Job
from tests.support.receivers import Webhook


@pytest.fixture(autouse=True)
def _quick_retries(monkeypatch):
    monkeypatch.setattr(sender, "FIRST_RETRY_SECONDS", 0.01)
    monkeypatch.setattr(sender, "LONGEST_RETRY_SECONDS", 0.05)


@pytest.fixture
def hook():
    with Webhook() as hook:
        yield hook


@pytest.fixture
def jobs():
    started = []

    def start(*urls, **options):
        started.append(Job(urls, **options))
        return started[-1]

    yield start
    for job in started:
        job.notifier.close()
