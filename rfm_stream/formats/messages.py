"""Messages to rows: settle a layout on a sample, then decode by it.

Once the layout is settled, each message is read on its own, so a bad one never changes how
another is read.
"""

import logging

from msgspec.structs import replace

from rfm_stream.blocks import Messages, Rejection
from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.codec_table import FORMATS
from rfm_stream.formats.codecs.payloads import Payloads
from rfm_stream.formats.columns.choice import Survey, settle
from rfm_stream.formats.columns.sampling import SAMPLE_ROWS, sample_messages, sample_rows
from rfm_stream.formats.csv.cells import delimiters_to_try
from rfm_stream.formats.csv.dialect import choose_delimiter
from rfm_stream.formats.csv.header import find_table
from rfm_stream.formats.decoder import MessageDecoder
from rfm_stream.formats.options import MESSAGE_KEY, Layout, Reading
from rfm_stream.formats.records import flatten, rows_in
from rfm_stream.formats.text import is_binary
from rfm_stream.numerals import is_numeric
from rfm_stream.reasons import NOT_A_NUMBER, UNREADABLE, Refused, Unavailable

__all__ = ["MessageDecoder", "Unavailable", "choose_layout", "explain"]

log = logging.getLogger(__name__)


def choose_layout(sample: Messages, reading: Reading) -> Layout | None:
    """None when no message of the sample holds a number."""
    try:
        return _choose_layout(sample, reading)
    except InputError as doubt:  # each names the option that settles it
        raise SettingsError(str(doubt)) from None


def _choose_layout(sample: Messages, reading: Reading) -> Layout | None:
    if reading.format != "auto" and FORMATS[reading.format].is_table:
        raise SettingsError(f"--format {reading.format} is for files, not messages")
    payloads = Payloads(reading)
    raws = [raw for at in range(len(sample)) if (raw := sample.value(at))]
    format = _vote(raws, payloads, reading) if reading.format == "auto" else reading.format
    if format is None:
        return None
    delimiter, header = ",", None
    if format == "csv":
        limit = reading.max_record_bytes
        lines = [line for raw in raws if len(raw) <= limit for line in _lines(raw, reading)]
        delimiter = choose_delimiter(lines, reading)
        header = _header(lines, delimiter, reading)
    rows, _ = sample_messages(raws, payloads, format, delimiter)
    if header:
        cells = [list(row.values.values()) for row in rows[1:] if row.width == len(header)]
        rows = sample_rows(cells, header)
    layout = settle(Survey(rows, header or ()), reading, delimiter) if rows else None
    if layout is None:
        return None
    if reading.key == MESSAGE_KEY and all(sample.key(at) is None for at in range(len(sample))):
        raise SettingsError("--key @key: the messages have no keys; name a field, or drop --key")
    if reading.format == "auto":
        log.info("reading messages as %s", format)
    return replace(layout, format=format)


def explain(sample: Messages, reading: Reading) -> list[Rejection]:
    """A rejection for each message of a sample that gave no layout, tombstones aside."""
    payloads, rejections = Payloads(reading), []
    for at, position in enumerate(sample.spans[:, 0].tolist()):
        if (raw := sample.value(at)) is not None:
            refusal = _fault(raw, payloads, reading)
            rejections.append(Rejection(position, refusal.reason, refusal.detail, raw))
    return rejections


def _fault(raw: bytes, payloads: Payloads, reading: Reading) -> Refused:
    format = payloads.announced(raw) if reading.format == "auto" else reading.format
    try:
        for row in rows_in(payloads.parse(raw, format or "json")):
            flatten(row)
    except Refused as refusal:
        if format or refusal.reason != UNREADABLE or not raw:
            return refusal
        return Refused(UNREADABLE, "not numbers in JSON, msgpack, CSV, Avro or f64: set --format")
    return Refused(NOT_A_NUMBER, "the record has no numeric column")


def _lines(raw: bytes, reading: Reading) -> list[str]:
    return raw.decode(reading.encoding or "utf-8-sig", "replace").splitlines()[:200]


def _header(lines: list[str], delimiter: str, reading: Reading) -> tuple[str, ...]:
    """A CSV file piped into a topic brings its header along, as the first message."""
    try:
        table = find_table(lines[:SAMPLE_ROWS], delimiter, reading)
    except InputError:
        return ()
    # A lone word is likelier a broken record.
    is_header = table and table.start == 1 and (table.width > 1 or reading.header == "yes")
    return table.names if table and is_header else ()


def _vote(raws: list[bytes], payloads: Payloads, reading: Reading) -> str | None:
    """The format in which most messages hold numbers. Of equals, the strictest."""
    codecs = payloads.codecs
    votes, binary = dict.fromkeys(codecs, 0), 0
    for raw in raws:
        is_text, announced = _is_text(raw), payloads.announced(raw)
        binary += not is_text
        for format, codec in codecs.items():
            if codec.may_read(raw, is_text or bool(reading.encoding), announced):
                tried = delimiters_to_try(reading.delimiter) if format == "csv" else ","
                votes[format] += any(_has_numbers(raw, payloads, format, sign) for sign in tried)
    for format, codec in codecs.items():
        votes[format] *= not codec.is_loose or 4 * votes[format] >= binary
    best = max(votes, key=votes.__getitem__)
    for codec in codecs.values():
        codec.check_vote(raws, votes, best)
    return best if votes[best] else None


def _is_text(raw: bytes) -> bool:
    return not is_binary(raw[:4096]) and "\ufffd" not in raw[:4096].decode(errors="replace")[:1000]


def _has_numbers(raw: bytes, payloads: Payloads, format: str, delimiter: str) -> bool:
    rows, _ = sample_messages([raw], payloads, format, delimiter)
    if format == "csv" and delimiter == " ":  # a sentence with a number in it is no row
        return any(all(map(is_numeric, row.values.values())) for row in rows)
    return any(any(map(is_numeric, row.values.values())) for row in rows)
