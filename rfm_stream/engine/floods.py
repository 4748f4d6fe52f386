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
_ROWS_TO_BLAME = 1000  # the latest outliers, whose columns the warning names


@dataclass(slots=True)
class _Count:
    """What has been scored of one key."""

    rows: int = 0
    flagged: int = 0
    flagged_before: int = 0  # in whole windows
    flooded: int = 0  # windows
    run: int = 0  # of flooded windows, up to the last


class FloodWatch:
    """Counts the flagged rows of each key, window by window."""

    def __init__(self, names: Sequence[str], window: int, sensitivity: float) -> None:
        self._names = names
        self._window = window
        self._sensitivity = sensitivity
        self._level = flood_level(sensitivity)
        self._counts: dict[str, _Count] = {}
        self._named: set[str] = set()

    def forget(self, key: str) -> None:
        self._counts.pop(key, None)

    def see(self, key: str, scorer: Scorer, rows: Floats, flagged: Flags) -> None:
        """Count rows that were just scored. `key` is empty in a run without keys."""
        if key in self._named or len(self._named) >= _MOST_NAMED:
            return
        count = self._counts.setdefault(key, _Count())

        start = 0
        while start < len(rows):
            window_end = start + self._window - count.rows % self._window
            part = flagged[start:window_end]
            count.rows += len(part)
            count.flagged += int(np.count_nonzero(part))
            start = window_end

            if count.rows % self._window == 0:
                share = self._close_window(count)
                if share:
                    self._warn(key, share, scorer, rows[flagged])
                    return

    def _warn(self, key: str, share: float, scorer: Scorer, outliers: Floats) -> None:
        causes = scorer.shares(outliers[-_ROWS_TO_BLAME:]).sum(axis=0)
        text = flood_text(share, self._sensitivity, causes, self._names)
        log.warning("%s%s", f"key {key}: " if key else "", text)
        self._named.add(key)

    def _close_window(self, count: _Count) -> float:
        """The share of rows flagged, if this window makes it a flood, and else 0."""
        share = (count.flagged - count.flagged_before) / self._window
        count.flagged_before = count.flagged
        if share < self._level:
            count.run = 0
            return 0.0

        count.run += 1
        count.flooded += 1
        often = max(tuning.FLOOD_WINDOWS, tuning.FLOOD_PART * count.rows / self._window)
        if count.flooded >= often and count.flagged >= self._level * count.rows:
            return count.flagged / count.rows
        return share if count.run >= tuning.FLOOD_RUN else 0.0
