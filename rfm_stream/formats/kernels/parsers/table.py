"""The table that a parser fills, and from which rows and samples are taken.

A *field* is one number, text or constant of a message. What lies between the fields, such as names
and brackets, is the message's *skeleton*. Two messages with one skeleton parse alike, but for the
values of their fields.

JSON and msgpack are nested, so their parsers also list the *members* of a message: every value,
containers included, in the order of the text, each with its name and its parent.
"""

from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.blocks import VALUE_END, VALUE_START
from rfm_stream.formats.kernels import ArrayRecord, RecordArray, record_type
from rfm_stream.formats.kernels.words import DECLINED, first_marked, integer, step, word_at
from rfm_stream.reasons import MAX_VALUES

NONE = -1  # in place of an index

# The kinds of field. Those before TEXT have their `number` filled in. They are cast so that a
# kernel which is given one is not compiled anew for each.
DECIMAL = integer(0)  # a number of JSON
PACKED = integer(1)  # a number of msgpack
FIXED_INTEGER = integer(2)  # eight bytes of Protobuf
FIXED_DOUBLE = integer(3)
TEXT = integer(4)  # printable ASCII with no quote or backslash, so it needs no decoding
ODD_TEXT = integer(5)  # any other text
CONSTANT = integer(6)  # true, false, null, binary data, or JSON's NaN or Infinity

FIELD = record_type(
    start=np.int64,  # the span of the whole token, which the library could parse alone
    end=np.int64,
    text_start=np.int64,  # the span without a text's quotes, padding or length
    text_end=np.int64,
    number=np.float64,
    node=np.int32,  # where `rows` notes its place in the plan
    kind=np.int8,
    is_embedded=np.bool_,  # it is part of JSON that stands inside a string
)

# The kinds of member, and the forms of its name.
SCALAR, ARRAY, OBJECT = range(3)
PLAIN_NAME, ESCAPED_NAME, NOT_A_TEXT = range(3)

MEMBER = record_type(
    parent=np.int64,  # the index of the container that holds it, or NONE
    index=np.int64,  # its place among that container's members
    size=np.int64,  # how many members it holds itself
    name_start=np.int64,  # only if its parent is an object
    name_end=np.int64,
    node=np.int32,  # these two are notes of `rows`
    depth=np.int8,
    name_form=np.int8,
    kind=np.int8,
)

BATCH = DECLINED - 1  # in place of a count of fields: an array of rows, which was not split

MESSAGE = record_type(
    start=np.int64,
    end=np.int64,
    first_field=np.int64,
    field_count=np.int64,  # or DECLINED, or BATCH
    skeleton=np.int64,  # a hash of it
    # The rest is for JSON and msgpack; see `documents`.
    model=np.int64,  # the message whose members are also this one's, which may be itself
    first_member=np.int64,
    member_count=np.int64,
    follower=np.int32,  # the model of what came after this one's like, the last time
    is_complete=np.bool_,  # a note of `rows`: it has every field that is wanted
)

# A parser starts no further message once it has written so many fields or members, so that the
# table is still in the CPU's cache when it is read. Past that is room for one message of any size.
ROUND_FIELDS = 2**16
MOST_FIELDS = MAX_VALUES  # of one message, and also its most members
_ROUND_MESSAGES = 2**14
_MODELS = 256  # a power of two


class FieldTable(NamedTuple):
    """The messages of one round of parsing, and their fields and members, in order."""

    messages: RecordArray
    fields: RecordArray
    members: RecordArray
    models: Ints  # a message for each of some skeletons, by the low bits of their hashes


def new_table() -> FieldTable:
    """Most of it is never written to, and so takes no memory."""
    return FieldTable(
        messages=np.empty(_ROUND_MESSAGES, MESSAGE),
        fields=np.empty(ROUND_FIELDS + MOST_FIELDS, FIELD),
        members=np.empty(ROUND_FIELDS + MOST_FIELDS, MEMBER),
        models=np.empty(_MODELS, dtype=np.int64),
    )


@step
def begin_message(message: ArrayRecord, spans: Ints, index: int, first_field: int) -> bool:
    """Enter a message as declined, until it has been split. Returns False for a tombstone."""
    message.start = spans[index, VALUE_START]
    message.end = spans[index, VALUE_END]
    message.first_field = first_field
    message.field_count = DECLINED
    message.skeleton = 0
    return message.start >= 0


@step
def set_field(field: ArrayRecord, kind: int, start: int, end: int) -> None:
    """Enter a field whose text, until it is narrowed, is its whole token."""
    field.kind = kind
    field.start = start
    field.end = end
    field.text_start = start
    field.text_end = end
    field.is_embedded = False


_ONES = np.uint64(0x0101010101010101)
_HIGH_BITS = np.uint64(0x8080808080808080)
_QUOTES = _ONES * np.uint64(ord('"'))
_BACKSLASHES = _ONES * np.uint64(ord("\\"))
_SPACES = _ONES * np.uint64(ord(" "))


@step
def plain_end(data: Bytes, at: int, end: int, stop: int) -> int:
    """The first place from `at` that holds the byte `stop` or one that no TEXT has, or `end`."""
    stops = _ONES * np.uint64(stop)
    while True:
        word = word_at(data, at, end)
        # A subtraction sets the high bit of the first byte that is too small for it, and XOR turns
        # a byte that is looked for into 0. A byte that is not ASCII has that bit already.
        marks = word | (word - _SPACES)
        marks |= (word ^ _QUOTES) - _ONES
        marks |= (word ^ _BACKSLASHES) - _ONES
        marks |= (word ^ stops) - _ONES
        marks &= _HIGH_BITS
        if marks:
            return at + first_marked(marks)
        at += 8
