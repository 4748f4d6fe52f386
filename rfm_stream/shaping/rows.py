"""The rows of a whole source, as a job would make them."""

import time
from collections.abc import Iterable, Iterator

from rfm_stream.blocks import Rejection, Samples
from rfm_stream.shaping.keys import KeySplitter
from rfm_stream.shaping.options import Shaping
from rfm_stream.shaping.ordering import TimeSorter
from rfm_stream.shaping.ticks import KeyRows, TickTable, Timing


def rows_by_key(
    blocks: Iterable[Samples],
    shaping: Shaping,
    timed: bool = True,
    rejected: list[Rejection] | None = None,
) -> Iterator[KeyRows]:
    """Each key's rows come in the order of time. Samples that give no cell go to `rejected`."""
    timing, sorter, splitter, now = (
        Timing.of(shaping, timed),
        TimeSorter(),
        KeySplitter(shaping.compiled),
        time.time(),
    )
    tables: dict[str, TickTable] = {}
    for block in blocks:
        sorter.add(block)

    def noted(table: TickTable, rows: list[KeyRows]) -> list[KeyRows]:
        if rejected is not None:
            rejected.extend(table.rejections)
        table.rejections.clear()
        return rows

    for block in sorter.blocks():
        for samples in splitter.split([block]):
            if samples.key not in tables:
                tables[samples.key] = TickTable(samples.key, timing, shaping.compiled)
            table = tables[samples.key]
            table.add(samples)
            yield from noted(table, table.close(now))
    for table in tables.values():
        yield from noted(table, table.close_all(now))
