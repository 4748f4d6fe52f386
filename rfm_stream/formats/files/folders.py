"""Reads the fields that a file has from its folders' names, as in `lake/site=a/part-0.parquet`.

Hive, Spark and Arrow leave such a column out of the files. It counts only where an option names
it, since a folder such as `year=2026` would otherwise be measured.
"""

from pathlib import Path
from urllib.parse import unquote

from rfm_stream.formats.options import Reading
from rfm_stream.shaping.fields.lookup import folded
from rfm_stream.shaping.where import Where

_NULL = "__HIVE_DEFAULT_PARTITION__"


def folder_fields(path: str, reading: Reading) -> dict[str, str | None]:
    """Return those that the options name.

    >>> folder_fields("lake/year=2026/site=a%2Fb/0.csv", Reading(key="Site"))
    {'site': 'a/b'}
    """
    wanted = set(map(folded, _named_fields(reading)))
    fields = {}
    for folder in Path(path).absolute().parent.parts:
        name, sign, value = map(unquote, folder.partition("="))
        if sign and folded(name) in wanted:
            fields[name] = None if value == _NULL else value
    return fields


def _named_fields(reading: Reading) -> list[str]:
    shaping = reading.shaping
    return [
        *(reading.key or "").split(","),
        *(reading.columns or ()),
        *(reading.carry or ()),
        *(shaping.time or "").split(","),
        *(shaping.names or ()),
        *Where(shaping.where).fields,
    ]
