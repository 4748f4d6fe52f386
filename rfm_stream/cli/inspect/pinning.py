"""Writes an inferred shape as options, so that a user can pin it.

Inference goes by the first records. With these options a job has the same shape, whatever they are.
"""

import csv
import io
import json
import shlex
from collections.abc import Mapping, Sequence

from rfm_stream.blocks import SECOND
from rfm_stream.formats.options import Layout, Reading
from rfm_stream.shaping.options import NO_TIME, NOTHING, OWN_NAME, STEM, Shape
from rfm_stream.shaping.producers import PRODUCERS

Options = Mapping[str, str | Sequence[str]]


def duration(seconds: float) -> str:
    """Write a time as --every takes it, in the largest unit that divides it.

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
    """Return the options that give this layout, by the names of their flags.

    `every` is the tick that all keys share, if they do. `counters` and `angles` are columns.
    """
    shape = layout.shape
    assert shape is not None
    given = reading.shaping
    producer = PRODUCERS[shape.producer]
    time_fields = [name for choice in shape.time for name in choice.fields]
    date_orders = [choice.order for choice in shape.time if choice.order]
    inferred_every = duration(every / SECOND) if every else None
    names = shape.names or [NOTHING]

    # What the producer or a default gives anyway is None here, and is left out.
    options: dict[str, str | Sequence[str] | None] = {
        "time": ",".join(time_fields) or NO_TIME,
        "date-order": date_orders[0] if date_orders else None,
        "timezone": None if given.timezone == "UTC" else given.timezone,
        "every": given.every or inferred_every,
        "key": ",".join(shape.key) or NOTHING,
        "group": given.group or (None if shape.group == (STEM,) else ",".join(shape.group)),
        "explode": _explode_option(shape),
        "names": None if shape.names == producer.names else names,
        "values": None if shape.values == producer.values else shape.values,
        "columns": reading.columns,
        "where": given.where,
        "counters": given.counters or _without_labels(counters),
        "angles": given.angles or _without_labels(angles),
        "missing-values": reading.missing_values,
    }
    return {name: value for name, value in options.items() if value}


def _explode_option(shape: Shape) -> str | None:
    fields = ",".join(field for field in shape.exploded if OWN_NAME not in field)
    if fields:
        return fields
    return NOTHING if shape.vectors else None


def _without_labels(columns: Sequence[str]) -> list[str]:
    return sorted({column.partition("{")[0] for column in columns})


def as_flags(options: Options) -> str:
    """Write options for a shell.

    >>> print(as_flags({"names": ["tag", "tags.*"], "where": ["a=1", "b=2"]}))
    --names 'tag,tags.*' --where a=1 --where b=2
    """
    words = []
    for name, value in options.items():
        flag = f"--{name}"
        if isinstance(value, str):
            words += [flag, value]
        elif name == "where":  # a condition may hold commas, so each has its own flag
            for condition in value:
                words += [flag, condition]
        else:
            words += [flag, _csv_line(value)]
    return shlex.join(words)


def _csv_line(items: Sequence[str]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(items)
    return line.getvalue()


def as_toml(options: Options) -> str:
    """Write options for the file of --config. JSON's texts and lists of texts are TOML too."""
    return "".join(
        f"{name.replace('-', '_')} = {json.dumps(value, ensure_ascii=False)}\n"
        for name, value in options.items()
    )
