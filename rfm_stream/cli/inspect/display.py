"""Findings and rows, as text. No name is cut short, since long ones differ at their end."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import orjson

from rfm_stream.cli.inspect.findings import row_objects
from rfm_stream.cli.inspect.pinning import duration
from rfm_stream.formats.printable import printable
from rfm_stream.shaping.options import KAFKA_TIME
from rfm_stream.shaping.ticks import KeyRows

_MOST_KEYS, _MOST_COLUMNS, _MOST_CELLS = 10, 100, 6
_SORTED_BYTES, _LINE_BYTES = 2**25, 150
_KINDS = {"counter": "counter, as a rate a second", "auto": "gauge", "mean": "mean of a histogram"}


def print_rows(all_rows: Iterable[KeyRows], as_text: bool) -> None:
    """Each key's come in the order of time. So do all, within each stretch of a long source."""
    lines: list[tuple[int, str, bytes]] = []
    size = 0
    for rows in all_rows:
        for time, row in zip(rows.times.tolist(), row_objects(rows), strict=True):
            line = _row_line(row, len(rows.columns)).encode() if as_text else orjson.dumps(row)
            lines.append((time, rows.key, line))
            size += len(line) + _LINE_BYTES
            if size > _SORTED_BYTES:
                _flush(lines)
                size = 0
    _flush(lines)


def _flush(lines: list[tuple[int, str, bytes]]) -> None:
    lines.sort()
    sys.stdout.buffer.writelines(line + b"\n" for _, _, line in lines)
    lines.clear()


def print_findings(found: Mapping[str, Any]) -> None:
    keys, columns = found["keys"], found["columns"]
    facts = [
        ("source", f"{found['source']}: {found['shape']}, as {found['format']}"),
        ("read", _amounts(found)),
        *(
            ("rejected", f"{x['count']:,} {x['reason']}, as at {x['first']}")
            for x in found["rejected"]
        ),
        ("time", _time(found)),
        ("key", f"{', '.join(found['key'])} ({len(keys):,} seen)" if found["key"] else "none"),
        ("named by", ", ".join(found["names"])),
        ("quality", ", ".join(found["quality"])),
        ("left out", ", ".join(x for x in found["left_out"] if x not in found["quality"])),
        ("columns", f"{len(columns):,}; counters among them: {len(found['counters']):,}"),
    ]
    _print_table([fact for fact in facts if fact[1]])
    header = ["key", "rows", "columns", "every", "from", "to", "gaps", "empty"]
    _print_some(header, [_key_cells(each) for each in keys], _MOST_KEYS, "keys")
    header = ["column", "kind", "keys", "lowest", "highest", "empty"]
    _print_some(header, [_column_cells(each) for each in columns], _MOST_COLUMNS, "columns")
    print("\nSome rows (--rows prints all):")
    for row in found["rows"]:
        print(" ", _row_line(row, _MOST_CELLS))
    print(f"\nTo pin this, give:\n  {printable(found['options'])}\n\nor in the file of --config:")
    for line in found["toml"].splitlines():
        print(" ", printable(line))


def _amounts(found: Mapping[str, Any]) -> str:
    start = "all" if found["whole"] else "the first"
    more = {"skipped": "records skipped", "incomplete": "rows dropped for an empty cell"}
    rest = "".join(f"; {found[name]:,} {what}" for name, what in more.items() if found[name])
    return f"{start} {found['records']:,} records, with {found['samples']:,} samples{rest}"


def _time(found: Mapping[str, Any]) -> str:
    names = [" and ".join(fields) for fields in found["time"]]
    if names[-1:] == [KAFKA_TIME] and "://" in found["source"]:
        names[-1] += " (Kafka's, unless the record has that field)"
    return ", or else ".join(names) or "none: each record counts as a second"


def _key_cells(key: Mapping[str, Any]) -> list[str]:
    gaps = f"{key['gaps']:,}, up to {duration(key['longest_gap'])}" if key["gaps"] else "none"
    counts = f"{key['rows']:,}", f"{key['columns']:,}"
    span = duration(key["every"]), key["from"], key["to"]
    return [key["key"] or "-", *counts, *span, gaps, f"{key['empty']:.0%}"]


def _column_cells(column: Mapping[str, Any]) -> list[str]:
    kind = _KINDS.get(column["kind"], column["kind"])
    extremes = _number(column["low"]), _number(column["high"])
    return [column["name"], kind, f"{column['keys']:,}", *extremes, f"{column['empty']:.0%}"]


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.6g}"


def _row_line(row: Mapping[str, Any], most: int) -> str:
    cells = [f"{name}={_number(value)}" for name, value in row["values"].items()]
    rest = ["..."] if len(cells) > most else []
    return printable("  ".join(filter(None, (row["time"], row["key"], *cells[:most], *rest))))


def _print_some(header: Sequence[str], rows: Sequence[Sequence[str]], most: int, what: str) -> None:
    print()
    _print_table([header, *rows[:most]])
    if len(rows) > most:
        print(f"... {len(rows):,} {what} in all: --json lists them")


def _print_table(rows: Sequence[Sequence[str]]) -> None:
    texts = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    for row in texts:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
