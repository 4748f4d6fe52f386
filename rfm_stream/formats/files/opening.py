"""Opens a file or standard input as blocks of rows, in bounded memory.

The content tells the format. A name matters only for raw doubles, which have no signature. Each
file is looked at afresh: a stored layout fixes which columns are read, and nothing else. Readers
are imported on demand, so that a small CSV file loads neither a kernel nor pyarrow.
"""

import codecs
import re
from typing import BinaryIO

from msgspec.structs import replace

from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.codec_table import FORMATS
from rfm_stream.formats.codecs.base import TableCodec
from rfm_stream.formats.codecs.payloads import Payloads, codec_class
from rfm_stream.formats.files.columnar import open_batches
from rfm_stream.formats.files.reader import NoRecords, Opening, RowReader
from rfm_stream.formats.files.text_files import open_text
from rfm_stream.formats.framing.feed import Feed
from rfm_stream.formats.options import MESSAGE_KEY, Layout, Reading
from rfm_stream.formats.text import BYTE_ORDER_MARKS, evident_encoding, is_binary

__all__ = ["RowReader", "open_rows"]

_NOT_READ = {
    b"\x28\xb5\x2f\xfd": "packed with zstd: pipe it through zstd -dc",
    b"\x04\x22\x4d\x18": "packed with lz4: pipe it through lz4 -dc",
    b"\x1f\x8b\x08": "packed twice: unpack it once",
    b"ARROW1": "an Arrow or Feather file: save it as Parquet",
    b"\x89HDF": "an HDF5 file: export it as Parquet, .npy or CSV",
    b"SQLite format 3": "an SQLite database: export it as CSV",
    b"\x80\x04\x95": "a pickle: save it as Parquet, .npy or CSV",
    b"\x80\x05\x95": "a pickle: save it as Parquet, .npy or CSV",
    b"%PDF-": "a PDF: export its table as CSV",
}
_HEAD_BYTES = 4096
_SIGNATURE_BYTES = 8
_TAR_MAGIC = slice(257, 262)
_LINES_WITH_DIGITS = re.compile(rb"(\d[ -~]*\r?\n[ -~]*){3}")


def open_rows(stream: BinaryIO, name: str, reading: Reading, layout: Layout | None) -> RowReader:
    """`layout` is the job's stored one, or None for a new job."""
    payloads = Payloads(reading, name)
    if MESSAGE_KEY in (reading.key or "").split(","):
        raise SettingsError("--key @key is for Kafka messages: for a file, name a column")

    feed = Feed(stream, name)
    feed.look_further(_HEAD_BYTES)
    while len(feed.ahead) < _SIGNATURE_BYTES and not feed.has_ended and b"\n" not in feed.ahead:
        feed.look_further(_HEAD_BYTES)
    feed.unpack()

    opening = Opening(feed, reading, layout)
    format = _binary_format(feed, reading, payloads)
    if format is None:
        _to_utf8(feed, reading)
        return open_text(opening)
    if format in FORMATS and FORMATS[format].is_table:
        return _open_table(opening, format)
    codec = codec_class(format)(reading, name)
    return opening.read_records(codec.split_file(opening), codec.file_format or format)


def _open_table(opening: Opening, format: str) -> RowReader:
    codec = codec_class(format)(opening.reading)
    if isinstance(codec, TableCodec):
        return open_batches(opening, codec.batches(opening), format)

    # A workbook's sheet is read as the CSV that it would be saved as.
    opening.feed.replace(codec.as_text(opening))
    as_csv = replace(opening.reading, format="csv", delimiter="tab")
    return open_text(Opening(opening.feed, as_csv, opening.stored))


def _binary_format(feed: Feed, reading: Reading, payloads: Payloads) -> str | None:
    """Return the file's format, or None if it is text."""
    head = bytes(feed.ahead[:_HEAD_BYTES])
    if not head:
        raise NoRecords(f"{feed.name} is empty")
    texts = [name for name, codec in payloads.codecs.items() if codec.is_text]
    if reading.format not in ("auto", *texts):
        return reading.format

    for signature, what in _NOT_READ.items():
        if head.startswith(signature):
            raise InputError(f"{feed.name} is {what}")
    if head[_TAR_MAGIC] == b"ustar":
        raise InputError(f"{feed.name} is a tar archive: unpack it")

    for name, format in FORMATS.items():
        if head.startswith(format.signatures):
            if reading.format != "auto":
                raise InputError(f"{feed.name} is {name}, not {reading.format}: drop --format")
            return name
    if reading.format != "auto":
        return None

    for name, codec in reversed(payloads.codecs.items()):  # a file's name counts for most
        if codec.starts_file(head, feed.name):
            return name
    if reading.encoding or evident_encoding(head):
        return None
    if is_binary(head) and not _LINES_WITH_DIGITS.search(head):
        raise InputError(f"{feed.name} is in no known format: set --format or --encoding")
    return None


def _to_utf8(feed: Feed, reading: Reading) -> None:
    """Have the feed give UTF-8 without a mark. Only a byte-order mark overrules --encoding."""
    encoding = evident_encoding(bytes(feed.ahead[:_HEAD_BYTES]))
    if reading.encoding and not feed.ahead.startswith(BYTE_ORDER_MARKS):
        encoding = codecs.lookup(reading.encoding).name
    if encoding is not None and encoding not in ("utf-8", "utf-8-sig"):
        feed.transcode(encoding)
        feed.look_further(_HEAD_BYTES)
    while feed.ahead.startswith(codecs.BOM_UTF8):
        feed.drop(len(codecs.BOM_UTF8))
