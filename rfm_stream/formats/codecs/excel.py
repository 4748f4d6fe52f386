"""Excel and OpenDocument workbooks. One sheet is read, as the CSV that it would be saved as.

So a title, a row of units and a total are found as in any CSV file, and a position is the row's
number in the sheet. Numbers keep every digit, whatever their cell shows. The sheet is held whole.
"""

import csv
import io
import logging
import zipfile
from collections.abc import Iterator
from datetime import date, time
from itertools import islice
from typing import Any, BinaryIO

from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.codecs.base import Codec
from rfm_stream.formats.extras import optional
from rfm_stream.formats.framing.feed import OpenFile
from rfm_stream.formats.records import Spellings
from rfm_stream.numerals import is_numeric
from rfm_stream.reasons import listed, shown

log = logging.getLogger(__name__)

_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_ROWS_A_PART = 2000


class Excel(Codec):
    def as_text(self, file: OpenFile) -> Iterator[bytes]:
        name = file.feed.name
        is_zip = file.feed.peek(2) == b"PK"
        with file.feed.seekable_file() as content:
            if is_zip and not _holds_workbook(content):
                raise InputError(f"{name} is a zip archive or .npz: unpack it, or save it as CSV")
            calamine = optional("python_calamine", f"{name} is an Excel workbook, which", "excel")
            content.seek(0)
            try:
                rows = self._rows(calamine.CalamineWorkbook.from_filelike(content), name)
            except calamine.CalamineError as error:
                cause = shown(str(error), 200)
                raise InputError(
                    f"{name} is an Excel workbook that cannot be read: {cause}"
                ) from None
        return _csv_parts(iter(rows))

    def _rows(self, workbook: Any, name: str) -> list[list[Any]]:
        names, chosen = workbook.sheet_names, self.reading.sheet
        if chosen is not None and (chosen := Spellings(dict.fromkeys(names)).find(chosen)) is None:
            raise SettingsError(f"--sheet: {name} has {listed(names)}")
        fallback = None
        for sheet in names if chosen is None else [chosen]:
            rows = workbook.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
            # A cover sheet may hold a year or a version, but no rows of them.
            count = sum(any(map(is_numeric, row)) for row in rows[:200])
            if count >= 3 or chosen is not None:
                if chosen is None and len(names) > 1:
                    log.warning(
                        "%s: reading the sheet %s, of %s; see --sheet",
                        name,
                        shown(sheet),
                        listed(names),
                    )
                return rows
            fallback = fallback or (rows if count else None)
        if fallback is None:
            raise InputError(f"{name} has no numbers in {listed(names)}")
        return fallback


def _holds_workbook(content: BinaryIO) -> bool:
    try:
        return not _WORKBOOK_PARTS.isdisjoint(zipfile.ZipFile(content).namelist())
    except (zipfile.BadZipFile, OSError, ValueError):
        return False


def _csv_parts(rows: Iterator[list[Any]]) -> Iterator[bytes]:
    while part := list(islice(rows, _ROWS_A_PART)):
        text = io.StringIO()
        csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
            map(_cell, row) for row in part
        )
        yield text.getvalue().encode(errors="replace")


def _cell(value: Any) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return " ".join(str(value).split())  # a line end would shift the rows' numbers
