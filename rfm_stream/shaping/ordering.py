"""Puts the samples of a finite source in the order of their times, in bounded memory.

A file may list one series after another, and nothing at its start says so. Sorted runs go to a
temporary file, and are merged from there.
"""

import tempfile
from collections.abc import Iterator
from typing import IO

import numpy as np

from rfm_stream.blocks import Samples, SeriesName
from rfm_stream.errors import RfmError

RUN_SAMPLES = 2**20
BLOCK_SAMPLES = 2**18
_LEAST_READ = 1024
_SAMPLE_BYTES = 32  # a row of four: time, code, position, and the bits of the value


class TimeSorter:
    def __init__(self) -> None:
        self.count = 0
        self._series: list[SeriesName] = []
        self._codes: dict[SeriesName, int] = {}
        self._table: object = None
        self._recoded = np.empty(0, np.int64)
        self._held: list[np.ndarray] = []
        self._spilled = 0
        self._runs: list[list[int]] = []  # where each goes on, and where it ends
        self._file: IO[bytes] | None = None

    def add(self, block: Samples) -> None:
        if block.series is not self._table:
            self._table, self._recoded = block.series, self._recoded[:0]
        if new := block.series[len(self._recoded) :]:
            self._recoded = np.append(self._recoded, [self._code(each) for each in new])
        bits = np.ascontiguousarray(block.values, np.float64).view(np.int64)
        parts = block.times, self._recoded[block.codes], block.positions, bits
        self._held.append(np.column_stack(parts))
        self.count += len(bits)
        if self.count - self._spilled >= RUN_SAMPLES:
            self._spill()

    def blocks(self) -> Iterator[Samples]:
        """The same input gives the same blocks."""
        try:
            for rows in self._merged() if self._runs else [_sorted(self._held)]:
                for start in range(0, len(rows), BLOCK_SAMPLES):
                    times, codes, positions, bits = rows[start : start + BLOCK_SAMPLES].T.copy()
                    yield Samples(times, codes, bits.view(np.float64), positions, self._series)
        finally:
            self.close()

    def close(self) -> None:
        self._held = []
        if self._file:
            self._file.close()

    def _code(self, series: SeriesName) -> int:
        if series not in self._codes:
            self._codes[series] = len(self._series)
            self._series.append(series)
        return self._codes[series]

    def _spill(self) -> None:
        try:
            self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
            self._file.write(_sorted(self._held).tobytes())
            self._file.flush()
        except OSError as error:
            raise RfmError(
                f"cannot sort the samples by time in {tempfile.gettempdir()}: {error.strerror}. "
                f"It takes {_SAMPLE_BYTES} bytes a sample; TMPDIR names another folder"
            ) from error
        self._runs.append([self._spilled, self.count])
        self._held, self._spilled = [], self.count

    def _merged(self) -> Iterator[np.ndarray]:
        self._spill()
        size = max(RUN_SAMPLES // len(self._runs), _LEAST_READ)
        ahead = [self._read(run, size) for run in self._runs]
        while any(map(len, ahead)):
            unread = zip(ahead, self._runs, strict=True)
            reach = min((rows[-1, 0] for rows, (at, end) in unread if at < end), default=2**62)
            ready = []
            for number, rows in enumerate(ahead):
                if cut := int(rows[:, 0].searchsorted(reach, "right")):
                    ready.append(rows[:cut])
                    ahead[number] = np.vstack([rows[cut:], self._read(self._runs[number], cut)])
            yield _sorted(ready)

    def _read(self, run: list[int], count: int) -> np.ndarray:
        assert self._file
        count = min(count, run[1] - run[0])
        self._file.seek(run[0] * _SAMPLE_BYTES)
        run[0] += count
        return np.frombuffer(self._file.read(count * _SAMPLE_BYTES), np.int64).reshape(-1, 4)


def _sorted(parts: list[np.ndarray]) -> np.ndarray:
    rows = np.concatenate([np.empty((0, 4), np.int64), *parts])
    times = rows[:, 0]
    return rows.take(times.argsort(kind="stable"), 0) if (times[1:] < times[:-1]).any() else rows
