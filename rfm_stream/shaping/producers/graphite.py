"""Graphite's plain text, once parsed: a path with dots, perhaps tags, a value and a time."""

from rfm_stream.shaping.producers.base import KnownProducer

GRAPHITE = KnownProducer(
    name="graphite",
    title="Graphite metrics",
    has_shape=lambda item: item.keys() == {"path", "tags", "value", "timestamp"},
    unfold=lambda items, unfolder: unfolder.rows(items),
    time="timestamp",
    names=("path", "tags.*"),
    values=("value",),
    has_paths=True,
)
