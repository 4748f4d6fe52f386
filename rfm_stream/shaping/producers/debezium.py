"""Debezium's change events. The row after the change is read as any record; a delete has none."""

from collections.abc import Iterator

from rfm_stream.shaping.producers.base import Item, KnownProducer
from rfm_stream.shaping.records.unfolding import Row, Unfolder, items_of


def _changes(items: list[Item], unfolder: Unfolder) -> Iterator[Row]:
    for item in items:
        for row in items_of(item["after"]):  # MongoDB's is JSON in a string
            # The time of the change serves a table that has none of its own.
            source = {"ts_ms": item.get("ts_ms")} | (item.get("source") or {})
            about = {"__op": item.get("op"), "__ts_ms": item.get("ts_ms"), "__source": source}
            yield from unfolder.rows(row | about)


DEBEZIUM = KnownProducer(
    name="debezium",
    title="Debezium change events",
    has_shape=lambda item: item.keys() >= {"after", "op"},
    unfold=_changes,
    ignored=("__*",),
    has_paths=True,
)
