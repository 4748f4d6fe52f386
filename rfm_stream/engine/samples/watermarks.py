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
_AWAY = 5.0  # seconds without such word, after which keys get their time to speak anew


class InputWatermark:
    def __init__(self) -> None:
        self.value: int | None = None
        self._recent = np.empty(0, np.int64)

    def advance(self, times: Ints) -> None:
        """`times` has one for each record since the last call."""
        recent = np.concatenate([self._recent, times])[-max(_RECENT_RECORDS, len(times)) :]
        self._recent = recent[-_RECENT_RECORDS:].copy()
        if len(recent) >= _FEWEST_RECORDS:
            middle = (len(recent) - 1) // 2
            floor = np.partition(recent, middle)[middle] - _MOST_SKEW
            self.value = int(recent[recent >= floor].min())


class Watermarks:
    """What one partition of keys has heard from all the inputs. Until it has, nothing closes."""

    def __init__(self) -> None:
        self._marks: dict[int, Mark] = {}
        self._caught_up_at: dict[int, float] = {}
        self._inputs = 0
        self.watermark = -math.inf
        self.heard_by = math.inf  # samples that were read later may have others before them
        self._clock = self._listening_since = -math.inf

    def note(self, mark: Mark, sent: float) -> None:
        self._marks[mark.partition], self._inputs = mark, max(self._inputs, mark.inputs)
        if mark.caught_up:
            self._caught_up_at[mark.partition] = sent
        marks = self._marks.values()
        if self._inputs == 1:
            self.watermark = math.inf  # a key's own samples say how far it has come
        elif len(marks) < self._inputs:
            self.watermark = -math.inf
        else:
            behind = (each.watermark for each in marks if not each.caught_up)
            self.watermark = min(
                (-math.inf if at is None else at for at in behind), default=math.inf
            )
            idle = (self._caught_up_at[each.partition] for each in marks if each.caught_up)
            self.heard_by = min(idle, default=math.inf) - _STALE_END
        if len(self._caught_up_at) >= self._inputs:
            clock = min(self._caught_up_at.values())
            if clock - self._clock > _AWAY:
                self._listening_since = clock
            self._clock = clock

    def quiet(self, heard: float) -> float:
        """Seconds since then in which every input was read to its end, with no break."""
        if self._clock == -math.inf:
            return 0.0
        return max(self._clock - _STALE_END - max(heard, self._listening_since), 0.0)
