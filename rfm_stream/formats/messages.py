"""Messages to rows: settle a layout on a sample, then decode by it.

Once the layout is settled, each message is read on its own, so a bad one never changes how
another is read.
"""

import logging

import numpy as np
from msgspec.structs import replace

from rfm_stream.blocks import Messages, Rejection
from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.codec_table import FORMATS
from rfm_stream.formats.codecs.payloads import Payloads
from rfm_stream.formats.columns.choice import settle
from rfm_stream.formats.columns.sampling import SAMPLE_ROWS, Sieve, sample_messages, sample_rows
from rfm_stream.formats.columns.survey import Survey
from rfm_stream.formats.csv.cells import delimiters_to_try
from rfm_stream.formats.csv.dialect import choose_delimiter
from rfm_stream.formats.csv.header import find_table
from rfm_stream.formats.decoder import MessageDecoder
from rfm_stream.formats.options import MESSAGE_KEY, Layout, Reading
from rfm_stream.formats.record_reader import RecordReader
from rfm_stream.formats.records import Spellings, flatten, key_names, rows_in
from rfm_stream.formats.samples import SampleDecoder, settle_shape
from rfm_stream.formats.schemas.frames import header_frame
from rfm_stream.formats.text import is_binary
from rfm_stream.numerals import is_numeric
from rfm_stream.reasons import MISSING_FIELD, NOT_A_NUMBER, UNREADABLE, Refused, Unavailable

__all__ = ["MessageDecoder", "Unavailable", "choose_layout", "decoder_for", "explain"]

log = logging.getLogger(__name__)


def decoder_for(reading: Reading, layout: Layout) -> MessageDecoder | SampleDecoder:
    """A layout with a shape gives `Samples`, and any other a `Block`."""
    return (MessageDecoder if layout.shape is None else SampleDecoder)(reading, layout)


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
    sieve, present = (
        Sieve(reading),
        [at for at in range(len(sample)) if sample.value(at) is not None],
    )
    present = [at for at in present if sieve.passes_key(sample.key(at))]
    framed = (
        payloads.framed(sample.value(at) or b"", sample, at, reading.format) for at in present
    )
    raws = [raw for raw in framed if raw]
    # A shape needs a long sample, and a format does not.
    voters = raws[:: max(1, len(raws) // SAMPLE_ROWS)]
    format = _vote(voters, payloads, reading) if reading.format == "auto" else reading.format
    if format is None:
        if not reading.schema_registry and any(header_frame(sample, at) for at in present):
            raise SettingsError(
                "the messages have schema ids in their headers: set --schema-registry URL"
            )
        return None
    payloads.codecs[format].check_sample(voters)
    layout: Layout | None
    delimiter, header = ",", tuple[str, ...]()
    if format == "csv":
        limit = reading.max_record_bytes
        lines = [line for raw in raws if len(raw) <= limit for line in _lines(raw, reading)]
        delimiter = choose_delimiter(lines, reading)
        header = _header(lines, delimiter, reading)
    if reading.shaped:
        layout = Layout(columns=(), format=format, delimiter=delimiter, places=header)
        layout = _shape(
            sample.take(np.array(present[bool(header) :], dtype=np.int64)),
            layout,
            reading,
            payloads,
        )
    else:
        rows, _ = sample_messages(raws, payloads, format, delimiter, None if header else sieve)
        if header:
            rows = sample_rows([row.record for row in rows[1:]], header, sieve)
        layout = settle(Survey(rows, header), reading, delimiter) if rows else None
    if layout is None:
        return None
    is_keyed = MESSAGE_KEY in key_names(reading.key, Spellings({}))
    if is_keyed and all(sample.key(at) is None for at in range(len(sample))):
        raise SettingsError("--key @key: the messages have no keys; name a field, or drop --key")
    if reading.format == "auto":
        log.info("reading messages as %s", format)
    return replace(layout, format=format)


def _shape(sample: Messages, layout: Layout, reading: Reading, payloads: Payloads) -> Layout | None:
    records, owners = RecordReader(reading, layout, None, payloads).sample(sample)
    keys = [sample.key(at) for at in owners]
    stamps = None if sample.timestamps is None else sample.timestamps[owners].tolist()
    is_timed = stamps is not None and any(stamp >= 0 for stamp in stamps)
    times = stamps and [stamp if stamp >= 0 else None for stamp in stamps]
    return settle_shape(records, layout, reading, is_timed, keys, times) if records else None


def explain(sample: Messages, reading: Reading) -> list[Rejection]:
    """A rejection for each message of a sample that gave no layout, tombstones aside."""
    payloads, rejections = Payloads(reading), []
    for at, position in enumerate(sample.spans[:, 0].tolist()):
        if (raw := sample.value(at)) is not None:
            refusal = _fault(payloads.framed(raw, sample, at, reading.format), payloads, reading)
            rejections.append(Rejection(position, refusal.reason, refusal.detail, raw))
    return rejections


def _fault(raw: bytes, payloads: Payloads, reading: Reading) -> Refused:
    format = payloads.announced(raw) if reading.format == "auto" else reading.format
    try:
        for row in rows_in(payloads.parse(raw, format or "json")):
            if reading.shaping.where and not Sieve(reading).passes(flatten(row)):
                return Refused(MISSING_FIELD, "the record is not among those of --where")
            flatten(row)
    except Refused as refusal:
        if format or refusal.reason != UNREADABLE or not raw:
            return refusal
        return Refused(
            UNREADABLE, f"not numbers in any of {', '.join(payloads.codecs)}: set --format"
        )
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
