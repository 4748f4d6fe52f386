import pytest

from rfm_stream import Location, Scatter
from tests.tasks.centred_tools import estimate, normal

both_tasks = pytest.mark.parametrize("task", [Scatter(), Location()], ids=lambda task: task.name)


def each_result(task, windows, store=100):
    method, estimates = estimate(task, windows)
    fuser = method.fuser(store)
    for one in estimates[:, None]:
        fuser.extend(one)
        yield fuser.fields()


@both_tasks
@pytest.mark.parametrize("change", [lambda x: x + 1, lambda x: x - 1, lambda x: x * 3, abs])
def test_a_lasting_change_is_a_shift_until_it_is_the_majority(task, change):
    windows = normal(210, 400, 3)
    windows[150:, :, 1] = change(windows[150:, :, 1])
    results = list(each_result(task, windows))
    assert not any(result["shift"] for result in results[:157] + results[205:])
    assert all(result["shift"] == {"since": 151, "columns": ["b"]} for result in results[157:195])
    assert results[150]["newest"]["outlying"] and results[150]["newest"]["columns"] == ["b"]
    assert not results[149]["newest"]["outlying"] and results[149]["newest"]["columns"] == []


@both_tasks
def test_a_burst_is_no_shift_and_a_shift_ends_when_the_stream_goes_back(task):
    windows = normal(100, 100, 3)
    windows[30:37] += 50
    windows[60:75, :, 2] += 5
    shifted = [at for at, result in enumerate(each_result(task, windows)) if result["shift"]]
    assert shifted == list(range(67, 77))


def test_a_change_of_correlation_names_both_columns():
    windows = normal(31, 1000, 3)
    windows[30, :, 2] = 0.8 * windows[30, :, 0] + 0.6 * windows[30, :, 2]
    assert list(each_result(Scatter(), windows))[-1]["newest"]["columns"] == ["a", "c"]


def test_a_small_store_still_reports_a_shift():
    windows = normal(20, 400, 2)
    windows[16:, :, 0] += 2
    assert list(each_result(Scatter(), windows, 10))[-1]["shift"] == {"since": 17, "columns": ["a"]}


def test_no_false_shift_in_10000_clean_windows():
    results = each_result(Scatter(), normal(10_000, 100, 5))
    verdicts = [(result["shift"], result["newest"]["outlying"]) for result in results]
    assert not any(shift for shift, _ in verdicts)
    assert sum(outlying for _, outlying in verdicts) <= 3
