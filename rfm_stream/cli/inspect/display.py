"""Prints findings and rows as text. No name is cut short, since long ones differ at their end."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import orjson

from rfm_stream.cli.inspect.findings import row_objects
from rfm_stream.cli.inspect.pinning import duration
from rfm_stream.formats.printable import printable
from rfm_stream.shaping.key_rows import KeyRows
from rfm_stream.shaping.options import KAFKA_TIME, STEM

_Fields = Mapping[str, Any]

_MOST_KEYS = 10
_MOST_COLUMNS = 100
_MOST_CELLS = 6
_SORTED_BYTES = 2**25  # so much output is held back, to be put in the order of time
_LINE_OVERHEAD = 150  # bytes of memory
_KEY_HEADER = "key", "rows", "columns", "every", "from", "to", "gaps", "empty"
_COLUMN_HEADER = "column", "kind", "keys", "lowest", "highest", "empty"
_KIND_IN_WORDS = {
    "counter": "counter, as a rate a second",
    "auto": "gauge",
    "mean": "mean of a histogram",
}


def print_rows(all_rows: Iterable[KeyRows], as_text: bool) -> None:
    """Print rows in the order of time. In a long source, keys are merged a stretch at a time."""
    lines: list[tuple[int, str, bytes]] = []  # each after its time and key, by which it is sorted
    size = 0
    for rows in all_rows:
        for time, row in zip(rows.times.tolist(), row_objects(rows), strict=True):
            line = _row_line(row, len(rows.columns)).encode() if as_text else orjson.dumps(row)
            lines.append((time, rows.key, line))
            size += len(line) + _LINE_OVERHEAD
            if size > _SORTED_BYTES:
                _flush(lines)
                size = 0
    _flush(lines)


def _flush(lines: list[tuple[int, str, bytes]]) -> None:
    lines.sort()
    sys.stdout.buffer.writelines(line + b"\n" for _, _, line in lines)
    lines.clear()


def print_findings(findings: _Fields) -> None:
    _print_table([(label, text) for label, text in _facts(findings) if text])

    keys = [_key_cells(key) for key in findings["keys"]]
    _print_some(_KEY_HEADER, keys, _MOST_KEYS, "keys")
    columns = [_column_cells(column) for column in findings["columns"]]
    _print_some(_COLUMN_HEADER, columns, _MOST_COLUMNS, "columns")

    print("\nSome rows (--rows prints all):")
    for row in findings["rows"]:
        print(" ", _row_line(row, _MOST_CELLS))

    print(f"\nTo pin this, give:\n  {printable(findings['options'])}")
    print("\nor in the file of --config:")
    for line in findings["toml"].splitlines():
        print(" ", printable(line))


def _facts(findings: _Fields) -> list[tuple[str, str]]:
    """List what holds for the whole source, as pairs of a label and a text that may be empty."""
    facts = [
        ("source", f"{findings['source']}: {findings['shape']}, as {findings['format']}"),
        ("read", _amounts(findings)),
    ]
    for rejected in findings["rejected"]:
        text = f"{rejected['count']:,} {rejected['reason']}, as at {rejected['first']}"
        facts.append(("rejected", text))

    key = "none"
    if findings["key"]:
        key = f"{', '.join(findings['key'])} ({len(findings['keys']):,} seen)"
    left_out = [name for name in findings["left_out"] if name not in findings["quality"]]
    columns = f"{len(findings['columns']):,}; counters among them: {len(findings['counters']):,}"
    return [
        *facts,
        ("time", _time(findings)),
        ("key", key),
        ("labels", ", ".join(findings["labels"])),
        ("groups", _groups(findings)),
        ("named by", ", ".join(findings["names"])),
        ("quality", ", ".join(findings["quality"])),
        ("left out", ", ".join(left_out)),
        ("columns", columns),
    ]


def _groups(findings: _Fields) -> str:
    groups = [f"{each['group']} ({each['keys']:,})" for each in findings["groups"]]
    if len(groups) > _MOST_KEYS:
        groups[_MOST_KEYS:] = [f"and {len(groups) - _MOST_KEYS:,} more"]
    fields = ["the key's stem" if name == STEM else name for name in findings["group"]]
    return f"by {' and '.join(fields)}: {', '.join(groups)}" if groups else ""


def _amounts(findings: _Fields) -> str:
    extent = "all" if findings["whole"] else "the first"
    text = f"{extent} {findings['records']:,} records, with {findings['samples']:,} samples"
    if findings["skipped"]:
        text += f"; {findings['skipped']:,} records skipped"
    if findings["incomplete"]:
        text += f"; {findings['incomplete']:,} rows dropped for an empty cell"
    return text


def _time(findings: _Fields) -> str:
    choices = [" and ".join(fields) for fields in findings["time"]]
    if not choices:
        return "none: each record counts as a second"
    text = ", or else ".join(choices)
    if choices[-1] == KAFKA_TIME and "://" in findings["source"]:
        text += " (Kafka's, unless the record has that field)"
    return text


def _key_cells(key: _Fields) -> list[str]:
    gaps = f"{key['gaps']:,}, up to {duration(key['longest_gap'])}" if key["gaps"] else "none"
    return [
        key["key"] or "-",
        f"{key['rows']:,}",
        f"{key['columns']:,}",
        duration(key["every"]),
        key["from"],
        key["to"],
        gaps,
        f"{key['empty']:.0%}",
    ]


def _column_cells(column: _Fields) -> list[str]:
    kind: str = column["kind"]
    return [
        column["name"],
        _KIND_IN_WORDS.get(kind, kind),
        f"{column['keys']:,}",
        _number(column["low"]),
        _number(column["high"]),
        f"{column['empty']:.0%}",
    ]


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.6g}"


def _row_line(row: _Fields, most_cells: int) -> str:
    parts = [row["time"]]
    if row["key"]:
        parts.append(row["key"])
    cells = [f"{name}={_number(value)}" for name, value in row["values"].items()]
    parts += cells[:most_cells]
    if len(cells) > most_cells:
        parts.append("...")
    return printable("  ".join(parts))


def _print_some(header: Sequence[str], rows: Sequence[Sequence[str]], most: int, noun: str) -> None:
    print()
    _print_table([header, *rows[:most]])
    if len(rows) > most:
        print(f"... {len(rows):,} {noun} in all: --json lists them")


def _print_table(rows: Sequence[Sequence[str]]) -> None:
    texts = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    for row in texts:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
