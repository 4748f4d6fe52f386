"""The cycle: what each column is expected to be at each time of the day, by the local clock.

A day is cut into slots, and its estimate is each slot's mean. The profile is the median over the
recent days. A weekday that differs from it for much of the day gets a profile of its own. With a
cycle of another length, read "cycle" for "day"; there are no weekdays then.
"""

from datetime import UTC, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from rfm_stream.arrays import Ints
from rfm_stream.detection.columns import appended, rearranged
from rfm_stream.detection.profile import JUDGED_SLOTS, Chosen, expect
from rfm_stream.detection.sorting import network
from rfm_stream.detection.tuning import SLOTS, STORE, Tuning

DAY = 86_400_000_000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_SATURDAY = 2  # the epoch was a Thursday


@lru_cache(maxsize=256)
def _chosen(places: range | tuple[int, ...]) -> Chosen:
    return Chosen(np.array(places, np.int64), network(len(places)))


class Season:
    def __init__(
        self, period: int, every: int, timezone: str, wanted: bool, tuning: Tuning
    ) -> None:
        self.period, self.timezone, self.tuning = period, timezone, tuning
        self.wanted = wanted and period >= every
        slots = max(1, min(SLOTS, period // every)) if self.wanted else 1
        self.today = self.until = -(2**62)  # `turn` is due at `until`
        self.origin = 0  # a time at which a day began
        self.slots = np.zeros((2, slots, 0))  # today's totals and counts
        self.days = np.zeros((0, slots, 0))
        self.numbers = np.zeros(0)  # of the stored days, from the epoch
        self.profile = np.zeros((slots, 0, 3))

    def rearrange(self, sources: Ints) -> None:
        self.slots = rearranged(self.slots, 2, sources, 0.0)
        self.days = rearranged(self.days, 2, sources, np.nan)
        self.profile = rearranged(self.profile, 1, sources, np.nan)

    def turn(self, time: int) -> None:
        """Moves on to the day, and the offset from UTC, that hold at `time`."""
        if not self.wanted:
            self.until = 2**62
            return
        offset = self._offset(time)
        today = (time + offset) // self.period
        self.origin = -offset
        before, self.until = time, min((today + 1) * self.period - offset, time + DAY)
        if self._offset(self.until) != offset:  # the clocks change: find when
            while self.until - before > 1:
                middle = (before + self.until) // 2
                if self._offset(middle) == offset:
                    before = middle
                else:
                    self.until = middle
        if today <= self.today:
            return
        if self.slots[1].any():
            self.days = appended(self.days, self.slots[0] / self.slots[1], STORE)
            self.numbers = appended(self.numbers, self.today, STORE)
            self.slots[:] = 0
        self.today = today
        if len(self.days) >= 2:
            self._expect()

    def _offset(self, time: int) -> int:
        try:
            local = (_EPOCH + time * _MICROSECOND).astimezone(ZoneInfo(self.timezone))
        except OverflowError:  # beyond the calendar's ends
            return 0
        return (local.utcoffset() or timedelta()) // _MICROSECOND

    def _expect(self) -> None:
        tuning, slots, days = self.tuning, len(self.profile), range(len(self.days))
        weekly, numbers = self.period == DAY, self.numbers.tolist()
        same = tuple(at for at in days if weekly and (self.today - numbers[at]) % 7 == 0)
        judged = range(0, slots, -(-slots // JUDGED_SLOTS))
        chosen = _chosen(days[-tuning.days :]), _chosen(days[-7:]), _chosen(same), _chosen(judged)
        unsure, weekend = weekly and len(same) < 3, weekly and (self.today - _SATURDAY) % 7 < 2
        weights = float(tuning.weekly), float(tuning.swing), float(tuning.slack)
        expect(self.days, *chosen, unsure, weekend, *weights, self.profile)
