"""Messages to rows: settle a layout on a sample, then decode by it.

Once the layout is settled, each message is read on its own, so a bad one never changes how
another is read.
"""

import logging

from msgspec.structs import replace

from rfm_stream.blocks import Messages, Rejection
from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.codecs.payloads import (
    Payloads,
    announced_format,
    are_doubles,
    are_singles,
    is_text,
)
from rfm_stream.formats.columns.choice import Survey, settle
from rfm_stream.formats.columns.sampling import SAMPLE_ROWS, sample_messages, sample_rows
from rfm_stream.formats.csv.cells import delimiters_to_try
from rfm_stream.formats.csv.dialect import choose_delimiter
from rfm_stream.formats.csv.header import find_table
from rfm_stream.formats.decoder import MessageDecoder
from rfm_stream.formats.options import MESSAGE_KEY, Layout, Reading
from rfm_stream.formats.records import flatten, rows_in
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
    if reading.format in ("parquet", "npy"):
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
    format = announced_format(raw) if reading.format == "auto" else reading.format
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
    votes = dict.fromkeys(("json", "avro", "msgpack", "f64", "csv"), 0)
    for raw in raws:
        for format in _candidates(raw, reading):
            tried = delimiters_to_try(reading.delimiter) if format == "csv" else ","
            votes[format] += any(_has_numbers(raw, payloads, format, sign) for sign in tried)
    binary = sum(not is_text(raw) for raw in raws)
    for format in ("msgpack", "f64"):  # a few messages of any binary format pass as these
        votes[format] *= 4 * votes[format] >= binary
    best = max(votes, key=votes.__getitem__)
    framed = sum(announced_format(raw) == "avro" for raw in raws)
    if not reading.schema_registry and framed >= max(3, len(raws) / 2, 2 * votes[best]):
        raise SettingsError("the messages look like Avro: set --schema-registry URL")
    if best == "f64" and votes[best] and are_singles([*filter(are_doubles, raws)]):
        raise SettingsError(
            "the messages look like float32, which is not read: send doubles, or if these are "
            "doubles set --format f64"
        )
    return best if votes[best] else None


def _candidates(raw: bytes, reading: Reading) -> list[str]:
    announced = announced_format(raw)
    if is_text(raw) or reading.encoding:
        return ["json"] if announced == "json" else ["json", "csv"]
    if announced == "avro" and reading.schema_registry:
        return ["avro"]
    formats = ["json"] if announced == "json" else ["msgpack"]
    return [*formats, "f64"] if are_doubles(raw) else formats


def _has_numbers(raw: bytes, payloads: Payloads, format: str, delimiter: str) -> bool:
    rows, _ = sample_messages([raw], payloads, format, delimiter)
    if format == "csv" and delimiter == " ":  # a sentence with a number in it is no row
        return any(all(map(is_numeric, row.values.values())) for row in rows)
    return any(any(map(is_numeric, row.values.values())) for row in rows)
