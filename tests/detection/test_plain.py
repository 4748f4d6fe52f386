"""The kernels give what the plain NumPy version gives."""

import numpy as np
import pytest

from benchmarks.accuracy.watch import reported, synthetic
from benchmarks.accuracy.watch.series import DAY, incidents
from rfm_stream.detection.detector import Detector, Options
from tests.detection import plain


def every_nth(case, step):
    return case.part(slice(None, None, step))._replace(every=step * case.every)


def machine_with_holes():
    case = synthetic.faulty("a new set point", 1, bad_days=0.3, days=10, seconds=900)
    case.values[700:730, 3] = case.values[700, 3]
    case.values[np.random.default_rng(0).random(case.values.shape) < 0.03] = np.nan
    return case._replace(values=case.values[:, :4])


def young_key():
    case = synthetic.healthy("spiky", 0, 700, 3, seconds=10)
    case.values[300:330, 0] += 300
    case.values[500:, 1] = 1.0
    return case


def filling_from_the_start():
    case = synthetic.healthy("normal", 0, 24 * 18, 1, seconds=3600)
    case.values[:, 0] += 3 * (case.times - case.times[0]) / DAY
    return case._replace(names=("disk_used_percent",))


def made(maker, step):
    return lambda: every_nth(maker(np.random.default_rng(0)), step)


CASES = {
    "a machine with holes": machine_with_holes,
    "a young key": young_key,
    "filling from the start": filling_from_the_start,
    "weekly": made(reported.weekly_backup, 6),
    "monthly": made(reported.monthly_job, 1),
    "a leak": made(reported.heap_leak, 3),
    "a second fault": made(reported.second_fault, 1),
    "a row a day": made(reported.daily_rows, 1),
}


@pytest.mark.parametrize("make", CASES.values(), ids=CASES)
def test_the_same_scores_and_incidents(make):
    case = make()
    scores, spans = plain.watch(case)
    [update] = Detector(Options()).update([case], traced=True)
    np.testing.assert_allclose(np.nan_to_num(update.trace.score), scores, rtol=1e-3, atol=1e-6)

    last = case.times[-1]
    found = [(case.times[each.span.first], case.times[each.span.last]) for each in incidents(case)]
    assert found == [(opened, closed or last) for opened, closed in spans] != []
