"""Collect the samples of a block, from the bulk path and from records that are read one by one."""

from collections.abc import Sequence

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.blocks import Rejection, Samples, SeriesName
from rfm_stream.shaping.records.shaper import Sample


class Gathering:
    def __init__(self) -> None:
        self.rejections: list[Rejection] = []
        self.tombstones = self.records = self.skipped = 0
        self._parts: list[tuple[Ints, Ints, Floats, Ints]] = []
        self._samples: list[Sample] = []
        self._positions: list[int] = []

    def add_record(self, position: int, samples: list[Sample]) -> None:
        self._samples += samples
        self._positions += [position] * len(samples)
        self.records += bool(samples)
        self.skipped += not samples

    def add_bulk(self, times: Ints, codes: Ints, values: Floats, positions: Ints) -> None:
        if len(times):
            self._parts.append((times, codes, values, positions))

    def finish(self, series: Sequence[SeriesName]) -> Samples:
        if self._samples or not self._parts:
            table = np.array(self._samples, dtype="i8,i8,f8")
            times, codes, values = (table[name].copy() for name in ("f0", "f1", "f2"))
            self._parts.append((times, codes, values, np.array(self._positions, dtype=np.int64)))
        times, codes, values, positions = self._parts[0]
        if len(self._parts) > 1:
            joined = [np.concatenate(each) for each in zip(*self._parts, strict=True)]
            if (joined[3][1:] < joined[3][:-1]).any():
                order = np.argsort(joined[3], kind="stable")
                joined = [each[order] for each in joined]
            times, codes, values, positions = joined
        self.rejections.sort(key=lambda each: each.position)
        counts = self.tombstones, self.records, self.skipped
        return Samples(times, codes, values, positions, series, self.rejections, *counts)
