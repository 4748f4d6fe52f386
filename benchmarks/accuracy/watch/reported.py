"""Made-up series in the shapes that users of other detectors have reported as troublesome.

A case's `events` are the rows in which each of its incidents must open. Any other incident from
its `start` on is a false one. The rule is not fitted on these.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import Generator

from benchmarks.accuracy.watch.scoring import Span
from benchmarks.accuracy.watch.series import MONDAY, SECOND, Case
from rfm_stream.arrays import Floats, Ints

DAY = 288  # rows of five minutes
Maker = Callable[[Generator], Case]


def is_right(case: Case, openings: Sequence[int]) -> bool:
    judged = sorted(row for row in openings if row >= case.start)
    return len(judged) == len(case.events) and all(map(Span.holds, case.events, judged))


def _case(columns: dict[str, Floats], start: int, *opens: Span, seconds: int = 300) -> Case:
    values = np.column_stack(list(columns.values())).astype(float)
    times = MONDAY + seconds * SECOND * np.arange(len(values))
    return Case(times, values, seconds * SECOND, start, opens, tuple(columns))


def _days_and_hours(days: int, rows_a_day: int = DAY) -> tuple[Ints, Floats]:
    day, row = np.divmod(np.arange(days * rows_a_day), rows_a_day)
    return day, 24 * row / rows_a_day


def _daylight(hour: Floats) -> Floats:
    return np.sin(np.pi * (hour - 5) / 18).clip(0) ** 2


def weekly_backup(random: Generator) -> Case:
    """A burst each Sunday night is known by its fourth time. On a Wednesday it is an incident."""
    day, hour = _days_and_hours(56)
    io = random.lognormal(3, 0.15, len(day))
    io[(day % 7 == 6) & (hour // 1 == 2)] *= 15
    fault = 51 * DAY + 170
    io[fault : fault + 12] *= 15
    return _case({"disk_io": io}, 21 * DAY, Span(fault, fault + 4))


def monthly_job(random: Generator) -> Case:
    """Five hours of billing on each first of the month, and the same on an 18th."""
    dates = np.datetime64(MONDAY, "us") + np.arange(200 * 24) * np.timedelta64(1, "h")
    hour_of_month = (dates - dates.astype("M8[M]")) // np.timedelta64(1, "h")
    load = random.normal(30, 2, len(dates))
    load[(hour_of_month >= 3) & (hour_of_month < 8)] += 60
    fault = 164 * 24 + 3
    load[fault : fault + 5] += 60
    return _case({"load": load}, 60 * 24, Span(fault, fault + 4), seconds=3600)


def short_fridays(random: Generator) -> Case:
    """The office closes at one on Fridays. On a Tuesday that is an incident."""
    day, hour = _days_and_hours(42)
    closing = np.where((day % 7 == 4) | (day == 36), 13, 17)
    is_open = (day % 7 < 5) & (hour >= 8) & (hour < closing)
    fault = 36 * DAY + 13 * 12
    return _case({"users": random.poisson(10 + 190 * is_open)}, 21 * DAY, Span(fault, fault + 16))


def quiet_nights(random: Generator) -> Case:
    """A share of few requests is wild at night, and must not hide eight times the share at noon."""
    day, hour = _days_and_hours(21)
    requests = 1 + random.poisson(3 + 4000 * _daylight(hour))
    share = np.full(len(day), 0.005)
    fault = 18 * DAY + 150
    share[fault : fault + 18] *= 8
    percent = 100 * random.binomial(requests, share) / requests
    return _case({"error_percent": percent}, 7 * DAY, Span(fault, fault + 8))


def heap_leak(random: Generator) -> Case:
    """A sawtooth whose floor begins to rise."""
    heap = np.empty(18 * DAY)
    garbage = 0.0
    for row in range(len(heap)):
        garbage = garbage + random.uniform(4, 8) if garbage <= 600 else 0
        heap[row] = 400 + garbage + 300 * max(row / DAY - 14, 0)
    return _case({"heap_used": heap}, 7 * DAY, Span(14 * DAY, 16 * DAY))


def disk_fills(random: Generator) -> Case:
    """A disk that hardly grew begins to grow by 8 points a day. That is one incident."""
    days = np.arange(20 * DAY) / DAY
    used = random.normal(55 + 0.05 * days + 8 * (days - 15).clip(0), 0.8)
    return _case({"disk_used_percent": used}, 7 * DAY, Span(15 * DAY, 17 * DAY))


def daily_rows(random: Generator) -> Case:
    """Half a year of one row a day, with weekends, is enough to see a load of a tenth."""
    loaded = np.where(np.arange(180) % 7 < 5, 50_000, 30_000) * random.lognormal(0, 0.04, 180)
    loaded[150] /= 10
    return _case({"rows_loaded": loaded.round()}, 60, Span(150, 150), seconds=86_400)


def saturation(random: Generator) -> Case:
    """Humidity rests at 100 through a wet night, as it has for some hours before."""
    day, hour = _days_and_hours(28)
    is_wet = ((day % 4 == 1) & (hour < 3)) | (abs(24 * day + hour - (24 * 24 + 2)) < 5)
    humidity = random.normal(96 - 30 * _daylight(hour) + 10 * is_wet, 1.5)
    return _case({"humidity": humidity.clip(max=100).round(1)}, 7 * DAY)


def second_fault(random: Generator) -> Case:
    """The queue fails two hours into an incident of the temperature."""
    temperature, queue = random.normal([[60], [20]], [[1], [2]], (2, 14 * DAY))
    first = 12 * DAY
    second = first + 24
    temperature[first : first + 100] += 20
    queue[second : second + 36] += 80
    opens = Span(first, first + 4), Span(second, second + 4)
    return _case({"temperature": temperature, "queue": queue}, 7 * DAY, *opens)


def short_dip(random: Generator) -> Case:
    """Traffic loses a third for a quarter of an hour at noon, well inside the day's range."""
    day, hour = _days_and_hours(14, 1440)
    mood = np.interp(day + hour / 24, np.arange(15), random.lognormal(0, 0.08, 15))
    requests = (2000 + 8000 * _daylight(hour)) * mood * random.lognormal(0, 0.02, len(day))
    fault = 12 * 1440 + 760
    requests[fault : fault + 15] *= 0.67
    return _case({"requests": requests.round()}, 7 * 1440, Span(fault, fault + 5), seconds=60)


CASES: list[Maker] = [
    weekly_backup,
    monthly_job,
    short_fridays,
    quiet_nights,
    heap_leak,
    disk_fills,
    daily_rows,
    saturation,
    second_fault,
    short_dip,
]
