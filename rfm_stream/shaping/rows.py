"""The rows of a whole source, as a job would make them."""

import time
from collections.abc import Iterable, Iterator

from rfm_stream.blocks import Rejection, Samples
from rfm_stream.shaping.cadence import Timing
from rfm_stream.shaping.key_rows import KeyRows
from rfm_stream.shaping.keys import KeySplitter
from rfm_stream.shaping.options import Shaping
from rfm_stream.shaping.reordering.ordering import TimeSorter
from rfm_stream.shaping.ticks import TickTable


def rows_by_key(
    blocks: Iterable[Samples],
    shaping: Shaping,
    timed: bool = True,
    rejected: list[Rejection] | None = None,
) -> Iterator[KeyRows]:
    """Each key's rows come in the order of time. Samples that give no cell go to `rejected`."""
    timing = Timing.of(shaping, timed)
    now = time.time()
    sorter = TimeSorter()
    for block in blocks:
        sorter.add(block)

    splitter = KeySplitter(shaping.compiled)
    tables: dict[str, TickTable] = {}
    for block in sorter.blocks():
        for samples in splitter.split([block]):
            if samples.key not in tables:
                tables[samples.key] = TickTable(samples.key, timing, shaping.compiled)
            table = tables[samples.key]
            table.add(samples)
            rows = table.close(now)
            _take_rejections(table, rejected)
            yield from rows

    for table in tables.values():
        rows = table.close_all(now)
        _take_rejections(table, rejected)
        yield from rows


def _take_rejections(table: TickTable, rejected: list[Rejection] | None) -> None:
    if rejected is not None:
        rejected.extend(table.rejections)
    table.rejections.clear()
