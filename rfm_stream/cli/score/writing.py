"""Writes the verdicts of `score` as messages, or as a table if the sink's name asks for one."""

from collections.abc import Iterable, Sequence
from typing import Any

from rfm_stream.cli.score.scoring import Verdicts
from rfm_stream.engine.protocols import Sink
from rfm_stream.formats.options import Layout
from rfm_stream.formats.output.encoding import encode
from rfm_stream.settings import Settings


def is_table(address: str) -> bool:
    is_file = "://" not in address.removeprefix("file://")
    return is_file and address.lower().endswith((".parquet", ".csv"))


def write_scores(
    blocks: Iterable[Verdicts], fields: list[str], layout: Layout, sink: Sink, settings: Settings
) -> None:
    """`fields` are all that a verdict may have, and so a table's columns."""
    if is_table(settings.to):
        from rfm_stream.cli.score.table import write_table  # Arrow is slow to load

        write_table(blocks, fields, layout, sink, is_csv=settings.to.lower().endswith(".csv"))
        return
    for verdicts in blocks:
        sink.write([encode(_messages(verdicts, layout.carried), settings.to_format)])


def _messages(verdicts: Verdicts, carried_names: Sequence[str]) -> list[dict[str, Any]]:
    columns = {name: values.tolist() for name, values in verdicts.fields.items()}
    if "cluster" in columns:
        columns["cluster"] = [None if cluster < 0 else cluster for cluster in columns["cluster"]]
    if carried_names:
        carried = [item if isinstance(item, list) else item.tolist() for item in verdicts.carried]
        columns["record"] = _rows(dict(zip(carried_names, carried, strict=True)))

    messages = _rows(columns)
    if "cells" in columns:
        for message in messages:
            if message["cells"] is None:
                del message["cells"]
    return messages


def _rows(columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
