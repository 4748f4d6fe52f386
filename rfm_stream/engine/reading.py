"""Reads a source by itself: from its start, with no state and no stages."""

from collections.abc import Iterator

from rfm_stream.engine.protocols import Assigned, Ended, Rows, Source
from rfm_stream.engine.status import Status
from rfm_stream.formats.options import Layout


def open_alone(source: Source, status: Status) -> Layout | None:
    """None if a signal came first."""
    layout, described = None, source.describe()
    source.recall(described)
    while layout is None and not status.stopping:
        layout = source.choose_layout(None)
    if layout is not None:
        source.start(layout, described)
    return layout


def read_alone(source: Source, status: Status) -> Iterator[Rows]:
    while not status.stopping:
        for event in source.poll(0.5, paused=False):
            if isinstance(event, Assigned):
                for partition in event.partitions - event.kept:
                    source.seek(partition, None)
            elif isinstance(event, Rows):
                yield event
            elif isinstance(event, Ended):
                return
