"""CSV as messages. `formats.csv` finds the dialect and the header."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from rfm_stream.formats.codecs.base import Codec
from rfm_stream.formats.csv.cells import OpenQuote, split_cells
from rfm_stream.formats.kernels import CSV, RowKernel, Syntax
from rfm_stream.formats.options import MESSAGE_KEY, Layout
from rfm_stream.reasons import check_message_values


class Csv(Codec):
    may_be_empty = True
    examples = (b"0.5,1.5\n",)

    def parse(self, raw: bytes, delimiter: str) -> list[list[str]]:
        """Return a row for each line, unless a quoted cell runs over a line end."""
        text = self.text(raw).strip("\r\n")
        if "\n" in text and self.file_name is None:
            check_message_values(text.count("\n") + text.count(delimiter))
            with suppress(OpenQuote):
                return [split_cells(line, delimiter) for line in re.split(r"[\r\n]+", text)]
        return [split_cells(text, delimiter)]

    def may_read(self, raw: bytes, is_text: bool, announced: str | None) -> bool:
        return is_text and announced in (None, "msgpack")  # whose first byte may also be a letter's

    def kernel(self, layout: Layout, labels: Sequence[str]) -> RowKernel | None:
        if not {*layout.columns, *labels} <= {*layout.places, *layout.folder_fields, MESSAGE_KEY}:
            return None
        return RowKernel(Syntax(CSV, ord(layout.delimiter), must_be_utf8=self.file_name is None))

    def write(self, names: Sequence[str], rows: list[list[Any]], starts_file: bool) -> list[bytes]:
        lines = [names, *rows] if starts_file else rows
        return [f"{','.join(map(str, line))}\n".encode() for line in lines]
