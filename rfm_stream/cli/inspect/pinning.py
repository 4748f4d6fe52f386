"""The options that give a settled shape again, whatever the first records then are."""

import csv
import io
import json
import shlex
from collections.abc import Mapping, Sequence

from rfm_stream.blocks import SECOND
from rfm_stream.formats.options import Layout, Reading
from rfm_stream.shaping.options import NO_TIME, NOTHING, OWN_NAME
from rfm_stream.shaping.producers import PRODUCERS

Options = Mapping[str, str | Sequence[str]]


def duration(seconds: float) -> str:
    """
    >>> duration(0.1), duration(90), duration(7200)
    ('100ms', '90s', '2h')
    """
    for unit, size in (("d", 86_400), ("h", 3600), ("m", 60)):
        if seconds % size == 0:
            return f"{seconds / size:.0f}{unit}"
    return f"{seconds:.12g}s" if seconds >= 1 else f"{seconds * 1000:.6g}ms"


def pinned(
    layout: Layout,
    reading: Reading,
    every: int | None,
    counters: Sequence[str],
    angles: Sequence[str],
) -> Options:
    """`every` is the tick that all keys share. `counters` and `angles` are columns."""
    shape, given = layout.shape, reading.shaping
    assert shape is not None
    producer = PRODUCERS[shape.producer]
    options: dict[str, str | Sequence[str] | None] = {
        "time": ",".join(name for each in shape.time for name in each.fields) or NO_TIME,
        "date-order": next((each.order for each in shape.time if each.order), None),
        "timezone": None if given.timezone == "UTC" else given.timezone,
        "every": given.every or (duration(every / SECOND) if every else None),
        "key": ",".join(shape.key) or NOTHING,
        "explode": ",".join(x for x in shape.exploded if OWN_NAME not in x)
        or (NOTHING if shape.vectors else None),
        "names": None if shape.names == producer.names else shape.names or [NOTHING],
        "values": None if shape.values == producer.values else shape.values,
        "columns": reading.columns,
        "where": given.where,
        "counters": given.counters or _without_labels(counters),
        "angles": given.angles or _without_labels(angles),
        "missing-values": reading.missing_values,
    }
    return {name: value for name, value in options.items() if value}


def _without_labels(columns: Sequence[str]) -> list[str]:
    return sorted({each.partition("{")[0] for each in columns})


def as_flags(options: Options) -> str:
    """
    >>> print(as_flags({"names": ["tag", "tags.*"], "where": ["a=1", "b=2"]}))
    --names 'tag,tags.*' --where a=1 --where b=2
    """
    words = []
    for name, value in options.items():
        for each in (
            value if name == "where" else [value if isinstance(value, str) else _row(value)]
        ):
            words += [f"--{name}", each]
    return shlex.join(words)


def _row(items: Sequence[str]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(items)
    return line.getvalue()


def as_toml(options: Options) -> str:
    return "".join(
        f"{name.replace('-', '_')} = {json.dumps(value, ensure_ascii=False)}\n"
        for name, value in options.items()
    )
