"""The parser of OTLP's metrics in Protobuf. Its fields are the values and times of data points.

All that says which series a point belongs to, such as names and attributes, goes into the hash of
the skeleton without being looked into. What gives no sample, such as a start time or the buckets
of a histogram, is left out of that hash, since it changes from message to message.
"""

import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.formats.kernels import ArrayRecord, Syntax
from rfm_stream.formats.kernels.hashing import hashed, mixed
from rfm_stream.formats.kernels.instructions import double_of_bits
from rfm_stream.formats.kernels.parsers.table import (
    FIXED_DOUBLE,
    FIXED_INTEGER,
    MOST_FIELDS,
    ROUND_FIELDS,
    FieldTable,
    begin_message,
    set_field,
)
from rfm_stream.formats.kernels.words import (
    DECLINED,
    byte_at,
    integer,
    peek,
    scanner,
    step,
    word_at,
)
from rfm_stream.formats.schemas.wire import FIXED64, SIZED

# OTLP's types of message, on the way from a request to a data point.
_REQUEST, _RESOURCE, _SCOPE, _METRIC = range(4)
_NUMBERS, _HISTOGRAMS, _SUMMARIES, _EXPONENTIALS = range(4, 8)
_NUMBER, _HISTOGRAM, _SUMMARY, _EXPONENTIAL = range(8, 12)

# What is done with a Protobuf field that does not lead on to one of those types.
_HASHED, _SKIPPED, _INTEGER, _DOUBLE = -1, -2, -3, -4

# For each type, the use of its fields by their numbers. Any other field is hashed.
_TIMES = {2: _SKIPPED, 3: _INTEGER}  # when the series started, and when the point was taken
_TOTALS = _TIMES | {4: _INTEGER, 5: _DOUBLE}  # the count and the sum
_USES_BY_TYPE = {
    _REQUEST: {1: _RESOURCE},
    _RESOURCE: {2: _SCOPE},
    _SCOPE: {2: _METRIC},
    _METRIC: {5: _NUMBERS, 7: _NUMBERS, 9: _HISTOGRAMS, 10: _EXPONENTIALS, 11: _SUMMARIES},
    _NUMBERS: {1: _NUMBER},
    _HISTOGRAMS: {1: _HISTOGRAM},
    _SUMMARIES: {1: _SUMMARY},
    _EXPONENTIALS: {1: _EXPONENTIAL},
    # Exemplars, buckets, quantiles and extremes give no sample.
    _NUMBER: _TIMES | {4: _DOUBLE, 6: _INTEGER, 5: _SKIPPED},
    _HISTOGRAM: _TOTALS | dict.fromkeys((6, 8, 11, 12), _SKIPPED),
    _SUMMARY: _TOTALS | {6: _SKIPPED},
    _EXPONENTIAL: _TOTALS | dict.fromkeys((6, 7, 8, 9, 11, 12, 13), _SKIPPED),
}
_BUCKET_COUNTS_TAG = 6 << 3 | SIZED  # of a histogram; they are packed, in eight bytes each
_CLOSED = integer(-1)  # is hashed where a message ends


def _uses() -> Ints:
    """`_USES_BY_TYPE` as an array, for the field numbers whose tag is one byte."""
    uses = np.full((len(_USES_BY_TYPE), 16), _HASHED)
    for message_type, by_number in _USES_BY_TYPE.items():
        uses[message_type, list(by_number)] = list(by_number.values())
    return uses


_USES = _uses()


@step
def _value_span(data: Bytes, at: int, end: int, wire: int) -> tuple[int, int]:
    """The start and end of the value that follows a tag. If it is unsound, it ends past `end`."""
    if wire == FIXED64:
        return at, at + 8
    varint = 0
    for size in range(5):  # enough for a length or an enumeration
        byte = peek(data, at + size, end)
        varint |= (byte & 0x7F) << (7 * size)
        if 0 <= byte < 0x80:
            after = at + size + 1
            if wire == SIZED:
                return after, after + varint
            return at, after
    return at, end + 1


@step
def _split_request(data: Bytes, request: ArrayRecord, table: FieldTable) -> int:
    """Enter a request's fields and its hash. Returns the count of fields, or `DECLINED`."""
    at = request.start
    end = request.end  # of the innermost message that is open
    message_type = _REQUEST
    # The members serve as a stack of the messages around that one: their types and their ends.
    enclosing = table.members
    depth = 0
    count = 0
    digest = integer(0)

    while count < MOST_FIELDS:
        if at == end and depth == 0:
            request.skeleton = digest
            return count
        if at == end:
            depth -= 1
            message_type = enclosing[depth].kind
            end = request.start + enclosing[depth].size
            digest = mixed(digest, _CLOSED)
            continue

        tag = byte_at(data, at)
        wire = tag & 7
        if tag >= 0x80 or wire > SIZED:
            break
        start, at = _value_span(data, at + 1, end, wire)
        is_bucket_counts = message_type == _HISTOGRAM and tag == _BUCKET_COUNTS_TAG
        if at > end or (is_bucket_counts and (at - start) % 8 != 0):
            break

        use = _USES[message_type, tag >> 3]
        if use >= 0 and wire == SIZED:
            enclosing[depth].kind = message_type
            enclosing[depth].size = end - request.start
            depth += 1
            message_type = use
            end = at
            at = start
            digest = mixed(digest, tag)
        elif use <= _INTEGER and wire == FIXED64:
            field = table.fields[request.first_field + count]
            bits = word_at(data, start, end)
            if use == _DOUBLE:
                set_field(field, FIXED_DOUBLE, start, at)
                field.number = double_of_bits(bits)
            elif message_type == _NUMBER or integer(bits) >= 0:  # a count has no sign
                set_field(field, FIXED_INTEGER, start, at)
                field.number = float(integer(bits))
            else:
                break
            count += 1
            digest = mixed(digest, tag)
        elif use != _SKIPPED:
            digest = hashed(digest + tag, data, start, at)
    return DECLINED


@scanner
def split_requests(data: Bytes, spans: Ints, syntax: Syntax, table: FieldTable) -> int:
    """Split requests from the first on, until the table is full. Returns how many."""
    fields_used = integer(0)
    for index in range(len(spans)):
        if fields_used > ROUND_FIELDS:
            return index
        request = table.messages[index]
        if begin_message(request, spans, index, fields_used):
            request.field_count = _split_request(data, request, table)
            fields_used += max(request.field_count, 0)
    return len(spans)
