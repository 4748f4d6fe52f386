"""Reads a source by itself: from its start, with no state and no stages."""

from collections.abc import Iterator

from rfm_stream.engine.protocols import Assigned, Ended, Rows, Source
from rfm_stream.engine.status import Status
from rfm_stream.formats.options import Layout

_POLL_SECONDS = 0.5


def open_alone(source: Source, status: Status) -> Layout | None:
    """Settle the source's layout and start it. Returns None if a signal came first."""
    description = source.describe()
    source.recall(description)

    layout = None
    while layout is None and not status.stopping:
        layout = source.choose_layout(None)
    if layout is not None:
        source.start(layout, description)
    return layout


def read_alone(source: Source, status: Status) -> Iterator[Rows]:
    """Yield the blocks of an opened source, until it ends or a signal comes."""
    while not status.stopping:
        for event in source.poll(_POLL_SECONDS, paused=False):
            if isinstance(event, Assigned):
                for partition in event.partitions - event.kept:
                    source.seek(partition, None)
            elif isinstance(event, Rows):
                yield event
            elif isinstance(event, Ended):
                return
