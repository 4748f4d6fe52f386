"""Finds a frame's columns, and splits a partition by its keys, spelt as the command has them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from rfm_stream.arrays import Ints
from rfm_stream.errors import SettingsError
from rfm_stream.formats.records import key_text
from rfm_stream.reasons import listed

Names = str | Sequence[str] | None
NO_KEY = ""  # that of every row, in a table without keys


def checked_names(argument: str, names: Names, of_frame: Sequence[Any]) -> list[Any]:
    """Make a list of none, one or several of the frame's columns."""
    if names is None:
        return []
    given = [names] if isinstance(names, str | int) else list(names)
    lacking = [str(name) for name in given if name not in of_frame]
    if lacking:
        known = listed([str(name) for name in of_frame])
        raise SettingsError(f"{argument}: the frame has no {listed(lacking)}; it has {known}")
    return given


def holders(columns: Sequence[str], of_frame: Sequence[Any]) -> list[Any]:
    """The frame's columns that these are, or lie in as a vector's values do."""
    by_text = {str(name): name for name in of_frame}
    texts = [name if name in by_text else name.rpartition(".")[0] or name for name in columns]
    return [by_text.get(text, text) for text in dict.fromkeys(texts)]


def text_of(key: Any) -> str:
    """Spell a key of one column, or a tuple of several."""
    return "/".join(map(key_text, key if isinstance(key, tuple) else [key]))


def rows_by_key(table: Any, keys: Sequence[Any]) -> Iterator[tuple[str, Ints]]:
    """Give each key with the indices of its rows, in order. Rows with a null key are left out."""
    if not keys:
        yield NO_KEY, np.arange(len(table))
        return

    labels = {str(place): _plain(table[name]) for place, name in enumerate(keys)}
    numbered = pa.table(labels | {"row": np.arange(len(table))}).drop_null()
    groups = numbered.group_by(list(labels), use_threads=False).aggregate([("row", "list")])
    values = zip(*(groups[label].to_pylist() for label in labels), strict=True)
    for key, rows in zip(values, groups["row_list"], strict=True):
        yield text_of(key), rows.values.to_numpy()


def _plain(values: Any) -> Any:
    """Convert a column of pandas or Arrow, so that a null category is a null."""
    column = pa.array(values) if hasattr(values, "iloc") else values
    return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
