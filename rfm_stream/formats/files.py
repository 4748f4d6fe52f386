"""A file or standard input to blocks of rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import BinaryIO

from msgspec.structs import replace

from rfm_stream.blocks import Block, Messages
from rfm_stream.errors import InputError
from rfm_stream.formats.columns import Survey, refit, settle
from rfm_stream.formats.decoder import MessageDecoder
from rfm_stream.formats.dialect import cells_or_none, choose_delimiter, is_header
from rfm_stream.formats.messages import _records
from rfm_stream.formats.options import Layout, Reading
from rfm_stream.formats.payloads import Payloads, announced_format
from rfm_stream.formats.sampling import sample_rows


@dataclass
class RowReader:
    layout: Layout
    _blocks: Iterator[Block]

    def __iter__(self) -> Iterator[Block]:
        return self._blocks


def open_rows(stream: BinaryIO, name: str, reading: Reading, layout: Layout | None) -> RowReader:
    lines = ((at, line.strip(), None) for at, line in enumerate(stream, 1) if line.strip())
    head = list(islice(lines, 200))
    if not head:
        raise InputError(f"{name} is empty")
    format, delimiter, header = announced_format(head[0][1]) or "csv", ",", None
    if format == "csv":
        texts = [line.decode(errors="replace") for _, line, _ in head]
        delimiter = choose_delimiter(texts, reading)
        if is_header(cells := cells_or_none(texts[0], delimiter), []):
            header, head = cells, head[1:]
    raws = [line for _, line, _ in head]
    rows = sample_rows(_records(raws, Payloads(reading, name), format, delimiter), header)
    choose = (lambda *a: refit(layout, *a)) if layout else settle
    working = choose(Survey(rows, header or ()), reading, delimiter) if rows else None
    if working is None:
        raise InputError(f"{name} has no numeric column")
    working = replace(working, format=format)
    decoder, rest = MessageDecoder(reading, working, name), chain(head, lines)
    parts = iter(lambda: list(islice(rest, 20_000)), [])
    return RowReader(layout or working, (decoder.decode(Messages.of(part)) for part in parts))
