"""Each model as named fields and blocks of rows."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from rfm_stream.cli.simulate import telemetry
from rfm_stream.cli.simulate.writer import Rows
from rfm_stream.simulation import BLOCK_ROWS, Sample

log = logging.getLogger(__name__)

KEY_FIELD = "sensor"


class Due(NamedTuple):
    rows: Rows
    time: float = 0.0  # they are not written before this Unix time


def of_samples(samples: Iterable[Sample], keys: int) -> Iterator[Due]:
    """With keys, rows are dealt out to them in turn."""
    dealt = 0
    for sample in samples:
        rows = sample.rows.tolist()
        if keys:
            rows = [[f"s{number % keys}", *row] for number, row in enumerate(rows, dealt)]
        dealt += len(rows)
        yield Due(rows)


def of_telemetry(model: telemetry.Telemetry, *, follow: bool) -> Iterator[Due]:
    """The past in blocks. Then, to follow the clock, each minute's rows when it comes."""
    for each in model.planted:
        log.info("planted at %s on %s: %s", telemetry.stamp(each.start), each.host, each.what)
    hosts: Sequence[str] = model.hosts
    rows: Rows = []
    for day in model.each_day():
        for time, values in zip(day.times.tolist(), day.values, strict=True):
            if rows and (time > model.end or len(rows) >= BLOCK_ROWS):
                yield Due(rows)
                rows = []
            if time > model.end and not follow:
                return
            stamp, cells = telemetry.stamp(time), zip(hosts, values.tolist(), strict=True)
            tick = [[stamp, host, *gauges, int(counter)] for host, (*gauges, counter) in cells]
            if time > model.end:
                yield Due(tick, time)
            else:
                rows += tick


def cut(blocks: Iterable[Due], most: int, rows: int | None) -> Iterator[Due]:
    """Into blocks of at most `most` rows, and `rows` in all."""
    for block in blocks if rows != 0 else ():
        wanted = block.rows[:rows]
        for at in range(0, len(wanted), most):
            yield Due(wanted[at : at + most], block.time)
        if rows is not None and not (rows := rows - len(wanted)):
            return
