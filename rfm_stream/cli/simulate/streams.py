"""Turns each model's data into blocks of rows, each with the time at which it is due."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from rfm_stream.arrays import Floats
from rfm_stream.cli.simulate import telemetry
from rfm_stream.cli.simulate.writer import Rows
from rfm_stream.simulation import BLOCK_ROWS, Sample

log = logging.getLogger(__name__)

KEY_FIELD = "sensor"


class Due(NamedTuple):
    """Rows to write."""

    rows: Rows
    time: float = 0.0  # they are not written before this Unix time


def of_samples(samples: Iterable[Sample], keys: int) -> Iterator[Due]:
    """Yield the rows of one of the paper's models. With keys, they are dealt out in turn."""
    dealt = 0
    for sample in samples:
        rows = sample.rows.tolist()
        if keys:
            rows = [[f"s{number % keys}", *row] for number, row in enumerate(rows, dealt)]
        dealt += len(rows)
        yield Due(rows)


def of_telemetry(model: telemetry.Telemetry, *, follow: bool) -> Iterator[Due]:
    """Yield the past in blocks. Then, to `follow` the clock, yield each minute's rows alone."""
    for fault in model.planted:
        log.info("planted at %s on %s: %s", telemetry.stamp(fault.start), fault.host, fault.what)

    hosts = model.hosts
    past: Rows = []
    for day in model.each_day():
        for time, values in zip(day.times.tolist(), day.values, strict=True):
            is_future = time > model.end
            if past and (is_future or len(past) >= BLOCK_ROWS):
                yield Due(past)
                past = []

            if not is_future:
                past += _rows_of_minute(time, hosts, values)
            elif follow:
                yield Due(_rows_of_minute(time, hosts, values), time)
            else:
                return


def _rows_of_minute(time: int, hosts: Sequence[str], values: Floats) -> Rows:
    stamp = telemetry.stamp(time)
    return [
        [stamp, host, *gauges, int(counter)]
        for host, (*gauges, counter) in zip(hosts, values.tolist(), strict=True)
    ]


def cut(blocks: Iterable[Due], block_rows: int, total_rows: int | None) -> Iterator[Due]:
    """Cut the blocks to at most `block_rows` each, and stop after `total_rows` if that is given."""
    if total_rows == 0:
        return
    remaining = total_rows
    for block in blocks:
        rows = block.rows[:remaining]
        for start in range(0, len(rows), block_rows):
            yield Due(rows[start : start + block_rows], block.time)
        if remaining is not None:
            remaining -= len(rows)
            if remaining == 0:
                return
