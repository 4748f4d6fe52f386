import pytest

from rfm_stream.formats.options import Reading
from tests.monitor.support import monitoring


@pytest.fixture
def monitor():
    with monitoring(reading=Reading(key="sensor")) as monitor:
        yield monitor
