"""Messages to rows: settle a layout on a sample, then decode by it.

Once the layout is settled, each message is read on its own, so a bad one never changes how
another is read.
"""

import logging
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from rfm_stream.blocks import POSITION, Messages, Rejection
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

_LINES_OF_A_MESSAGE = 200  # that are looked at for a delimiter


def decoder_for(reading: Reading, layout: Layout) -> MessageDecoder | SampleDecoder:
    """A layout with a shape gives `Samples`, and any other a `Block`."""
    if layout.shape is None:
        return MessageDecoder(reading, layout)
    return SampleDecoder(reading, layout)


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
    sieve = Sieve(reading)
    wanted = [
        at
        for at in range(len(sample))
        if sample.value(at) is not None and sieve.passes_key(sample.key(at))
    ]
    framed = (payloads.framed(sample.value(at) or b"", sample, at, reading.format) for at in wanted)
    raws = [raw for raw in framed if raw]

    # A shape needs a long sample, and a format does not.
    voters = raws[:: max(1, len(raws) // SAMPLE_ROWS)]
    format = _vote(voters, payloads, reading) if reading.format == "auto" else reading.format
    if format is None:
        if not reading.schema_registry and any(header_frame(sample, at) for at in wanted):
            raise SettingsError(
                "the messages have schema ids in their headers: set --schema-registry URL"
            )
        return None
    payloads.codecs[format].check_sample(voters)

    cut = _cut_csv(raws, reading) if format == "csv" else Layout(columns=(), format=format)
    if reading.shaped:
        body = wanted[1:] if cut.places else wanted  # without the header
        layout = _settle_samples(sample.take(np.array(body, np.int64)), cut, reading, payloads)
    else:
        layout = _settle_rows(raws, cut, reading, payloads)
    if layout is None:
        return None

    is_keyed = MESSAGE_KEY in key_names(reading.key, Spellings({}))
    if is_keyed and all(sample.key(at) is None for at in range(len(sample))):
        raise SettingsError("--key @key: the messages have no keys; name a field, or drop --key")
    if reading.format == "auto":
        log.info("reading messages as %s", format)
    return replace(layout, format=format)


def _cut_csv(raws: Sequence[bytes], reading: Reading) -> Layout:
    """A layout that says only how CSV messages are cut into cells, and what their header is."""
    lines = []
    for raw in raws:
        if len(raw) <= reading.max_record_bytes:
            text = raw.decode(reading.encoding or "utf-8-sig", "replace")
            lines += text.splitlines()[:_LINES_OF_A_MESSAGE]
    delimiter = choose_delimiter(lines, reading)
    header = _header(lines, delimiter, reading)
    return Layout(columns=(), format="csv", delimiter=delimiter, places=header)


def _header(lines: list[str], delimiter: str, reading: Reading) -> tuple[str, ...]:
    """A CSV file piped into a topic brings its header along, as the first message."""
    try:
        table = find_table(lines[:SAMPLE_ROWS], delimiter, reading)
    except InputError:
        return ()
    if not table or table.start != 1:
        return ()
    # A lone word is likelier a broken record.
    return table.names if table.width > 1 or reading.header == "yes" else ()


def _settle_rows(
    raws: Sequence[bytes], cut: Layout, reading: Reading, payloads: Payloads
) -> Layout | None:
    header = cut.places
    if header:  # --where can be applied only once the header has named the cells
        unnamed = sample_messages(raws, payloads, cut.format, cut.delimiter)
        rows = sample_rows([row.record for row in unnamed[1:]], header, Sieve(reading))
    else:
        rows = sample_messages(raws, payloads, cut.format, cut.delimiter, Sieve(reading))
    if not rows:
        return None
    return settle(Survey(rows, header), reading, cut.delimiter)


def _settle_samples(
    sample: Messages, cut: Layout, reading: Reading, payloads: Payloads
) -> Layout | None:
    records, owners = RecordReader(reading, cut, None, payloads).sample(sample)
    if not records:
        return None
    keys = [sample.key(at) for at in owners]
    timestamps: list[int | None] = [None] * len(records)
    if sample.timestamps is not None:  # where a negative one stands for none
        timestamps = [stamp if stamp >= 0 else None for stamp in sample.timestamps[owners].tolist()]
    is_timed = any(stamp is not None for stamp in timestamps)
    return settle_shape(records, cut, reading, is_timed, keys, timestamps)


def explain(sample: Messages, reading: Reading) -> list[Rejection]:
    """A rejection for each message of a sample that gave no layout, tombstones aside."""
    payloads = Payloads(reading)
    rejections = []
    for at, position in enumerate(sample.spans[:, POSITION].tolist()):
        raw = sample.value(at)
        if raw is not None:
            refusal = _fault(payloads.framed(raw, sample, at, reading.format), payloads, reading)
            rejections.append(Rejection(position, refusal.reason, refusal.detail, raw))
    return rejections


def _fault(raw: bytes, payloads: Payloads, reading: Reading) -> Refused:
    """Why a message gave no numbers."""
    format = payloads.announced(raw) if reading.format == "auto" else reading.format
    try:
        for row in rows_in(payloads.parse(raw, format or "json")):
            flat = flatten(row)
            if reading.shaping.where and not Sieve(reading).passes(flat):
                return Refused(MISSING_FIELD, "the record is not among those of --where")
    except Refused as refusal:
        if format or refusal.reason != UNREADABLE or not raw:
            return refusal
        # JSON was only a guess, so its parser's complaint would mislead.
        formats = ", ".join(payloads.codecs)
        return Refused(UNREADABLE, f"not numbers in any of {formats}: set --format")
    return Refused(NOT_A_NUMBER, "the record has no numeric column")


def _vote(raws: list[bytes], payloads: Payloads, reading: Reading) -> str | None:
    """The format in which most messages hold numbers. Of equals, the strictest."""
    codecs = payloads.codecs
    votes = dict.fromkeys(codecs, 0)
    binary_count = 0
    for raw in raws:
        is_text = _is_text(raw)
        if not is_text:
            binary_count += 1
        announced = payloads.announced(raw)
        for format, codec in codecs.items():
            if not codec.may_read(raw, is_text or bool(reading.encoding), announced):
                continue
            delimiters = delimiters_to_try(reading.delimiter) if format == "csv" else ","
            if any(_has_numbers(raw, payloads, format, sign) for sign in delimiters):
                votes[format] += 1

    # A loose format reads a few of any binary messages by chance.
    for format, codec in codecs.items():
        if codec.is_loose and 4 * votes[format] < binary_count:
            votes[format] = 0
    best = max(votes, key=votes.__getitem__)
    for codec in codecs.values():
        codec.check_vote(raws, votes, best)
    return best if votes[best] else None


def _is_text(raw: bytes) -> bool:
    head = raw[:4096]
    # The head may end within a character, so its last ones are not looked at.
    return not is_binary(head) and "\ufffd" not in head.decode(errors="replace")[:1000]


def _has_numbers(raw: bytes, payloads: Payloads, format: str, delimiter: str) -> bool:
    rows = sample_messages([raw], payloads, format, delimiter)
    if format == "csv" and delimiter == " ":  # a sentence with a number in it is no row
        return any(all(map(is_numeric, row.values.values())) for row in rows)
    return any(any(map(is_numeric, row.values.values())) for row in rows)
