"""Decides which tests a worker of pytest-xdist takes together, and in what order.

Tests on a broker mostly wait, and the others mostly compute. So the first kind starts first, with
more workers than cores, and the second fills the cores until the end.
"""

import pytest

# These take long, so the run would end with one of them alone unless they started at once.
_START_FIRST = (
    "tests/cli/test_first_run.py",
    "tests/connectors/kafka/test_cluster.py",
    "tests/connectors/kafka/test_security.py",
    "tests/connectors/kafka/test_stalls.py",
    "tests/connectors/kafka/test_faults.py",
    "tests/cli/test_watch.py",
)
# These compute for long, but come in time if they follow the tests on a broker.
_START_NEXT = (
    "tests/test_docs.py",
    "tests/monitor/test_page.py",
    "tests/monitor/test_incident_pages.py",
    "tests/formats/test_kernels.py",
    "tests/cli/test_run.py",
)


def _file(item):
    return item.nodeid.partition("::")[0]


def _turn(item):
    file = _file(item)
    if file in _START_FIRST:
        return 0, _START_FIRST.index(file)
    if "java" in item.fixturenames:
        return 1, 0
    if file in _START_NEXT:
        return 2, _START_NEXT.index(file)
    return 3, 0


def arrange(items):
    """A file stays on one worker, to share its fixtures and the kernels that it loads.

    Only a test on the shared broker goes to any worker, unless it has an `xdist_group` of its own.
    """
    for item in items:
        is_grouped = item.get_closest_marker("xdist_group") is not None
        if not is_grouped and "broker" not in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group(_file(item).replace("/", ".")))
    items.sort(key=_turn)
