"""Says in the log when far more of a key's rows are flagged than `--sensitivity` promises.

It counts the rows that were really scored, by the rule that gives a result its note. A key is
named once, and only the first few keys are.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats
from rfm_stream.scoring.base import Scorer
from rfm_stream.scoring.notes import flood_level, flood_text

log = logging.getLogger(__name__)

_MOST_NAMED = 10


@dataclass(slots=True)
class _Count:
    rows: int = 0
    flagged: int = 0
    flagged_before: int = 0  # in whole windows
    flooded: int = 0  # windows
    run: int = 0  # of flooded windows, up to the last


class FloodWatch:
    def __init__(self, names: Sequence[str], window: int, sensitivity: float) -> None:
        self._names, self._window, self._sensitivity = names, window, sensitivity
        self._level = flood_level(sensitivity)
        self._counts: dict[str, _Count] = {}
        self._named: set[str] = set()

    def forget(self, key: str) -> None:
        self._counts.pop(key, None)

    def see(self, key: str, scorer: Scorer, rows: Floats, flagged: Flags) -> None:
        """`key` is empty in a run without keys."""
        if key in self._named or len(self._named) >= _MOST_NAMED:
            return
        count, start = self._counts.setdefault(key, _Count()), 0
        while start < len(rows):
            part = slice(start, start + self._window - count.rows % self._window)
            own, start = flagged[part], part.stop
            count.rows, count.flagged = (
                count.rows + len(own),
                count.flagged + int(np.count_nonzero(own)),
            )
            if count.rows % self._window == 0 and (share := self._close_window(count)):
                causes = scorer.shares(rows[flagged][-1000:]).sum(axis=0)
                text = flood_text(share, self._sensitivity, causes, self._names)
                log.warning("%s%s", f"key {key}: " if key else "", text)
                self._named.add(key)
                return

    def _close_window(self, count: _Count) -> float:
        """The share of rows flagged, if this window makes it a flood, and else 0."""
        share = (count.flagged - count.flagged_before) / self._window
        count.flagged_before = count.flagged
        if share < self._level:
            count.run = 0
            return 0.0
        count.run, count.flooded = count.run + 1, count.flooded + 1
        often = max(tuning.FLOOD_WINDOWS, tuning.FLOOD_PART * count.rows / self._window)
        if count.flooded >= often and count.flagged >= self._level * count.rows:
            return count.flagged / count.rows
        return share if count.run >= tuning.FLOOD_RUN else 0.0
