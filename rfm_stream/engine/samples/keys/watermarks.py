"""How far the input has been read, in event time and by the clock.

An input partition that is behind has a watermark: the event time before which it should bring no
more. One that is read to its end has none, and vouches only for what was written until then. So a
burst that reaches one partition first closes no tick before the others have been looked at again.
"""

import math

import numpy as np

from rfm_stream.arrays import Ints
from rfm_stream.blocks import SECOND
from rfm_stream.engine.state.stored import Mark

_RECENT_RECORDS = 2048
_FEWEST_RECORDS = 3  # of which one stray cannot be the median
_MOST_SKEW = 3600 * SECOND  # a clock that is further behind the others does not hold them up
_STALE_END = 3.0  # seconds by which a source's word that it is caught up may be out of date
_AWAY = 5.0  # seconds of a break in such word that count: in an outage, no key can speak


class InputWatermark:
    """The watermark of one input partition: the earliest time among its recent records."""

    def __init__(self) -> None:
        self.value: int | None = None
        self._recent = np.empty(0, np.int64)

    def advance(self, times: Ints) -> None:
        """Take the time of each record that was read since the last call."""
        count = max(_RECENT_RECORDS, len(times))
        recent = np.concatenate([self._recent, times])[-count:]
        self._recent = recent[-_RECENT_RECORDS:].copy()
        if len(recent) < _FEWEST_RECORDS:
            return

        middle = (len(recent) - 1) // 2
        median = np.partition(recent, middle)[middle]
        credible = recent[recent >= median - _MOST_SKEW]
        self.value = int(credible.min())


class Watermarks:
    """What one partition of keys has heard from all the inputs. Until it has, nothing closes."""

    def __init__(self) -> None:
        self.watermark = -math.inf  # the event time that every input has passed
        self.heard_by = math.inf  # samples that were read later may have others before them
        self._inputs = 0
        self._marks: dict[int, Mark] = {}  # the latest of each input
        self._caught_up_at: dict[int, float] = {}  # when each was last read to its end
        self._clock = -math.inf  # by when all of them were
        self._listened = 0.0  # seconds for which that clock has run, less its breaks
        self._last_sent = -math.inf
        self._heard_until = -math.inf  # samples that were read by then have moved their keys on

    def note_hearing(self, at_least: float = -math.inf) -> None:
        """The keys are about to take all that was read by `heard_by` as their progress."""
        self._heard_until = max(self._heard_until, at_least, min(self.heard_by, self._last_sent))

    def note(self, mark: Mark, sent: float) -> None:
        self._marks[mark.partition] = mark
        self._last_sent = max(self._last_sent, sent)
        self._inputs = max(self._inputs, mark.inputs)
        if mark.caught_up:
            self._caught_up_at[mark.partition] = sent
        self._move_watermark()
        self._move_clock()

    @property
    def reached(self) -> float | None:
        """The time before which no input should bring a key. None where only the keys know."""
        if self._inputs != 1:
            return self.watermark
        [mark] = self._marks.values()
        return None if mark.watermark is None else math.inf if mark.caught_up else mark.watermark

    def listened(self, time: float) -> float:
        """For how many seconds every input had been read to its end, by about this Unix time."""
        if self._clock == -math.inf:
            return 0.0
        return self._listened + min(time - self._clock, _AWAY)

    def quiet(self, listened: float) -> float:
        """For how many more seconds they have been, since `listened` gave this."""
        if self._clock == -math.inf:
            return 0.0
        return max(self._listened - _STALE_END - listened, 0.0)

    def _move_watermark(self) -> None:
        if self._inputs == 1:
            self.watermark = math.inf  # a key's own samples say how far it has come
            return
        if len(self._marks) < self._inputs:
            self.watermark = -math.inf
            return

        watermark = math.inf
        caught_up_at = math.inf
        for mark in self._marks.values():
            if mark.caught_up:
                at_end = self._caught_up_at[mark.partition]
                caught_up_at = min(caught_up_at, at_end)
                # While it was behind, keys may have moved on by later samples than it vouches for.
                if at_end - _STALE_END >= self._heard_until:
                    continue
            watermark = min(watermark, -math.inf if mark.watermark is None else mark.watermark)
        self.watermark = watermark
        self.heard_by = caught_up_at - _STALE_END

    def _move_clock(self) -> None:
        if len(self._caught_up_at) < self._inputs:
            return
        clock = min(self._caught_up_at.values())
        self._listened = self.listened(clock)
        self._clock = clock
