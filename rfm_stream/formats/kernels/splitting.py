"""Find where the values of a batch or a file end, without reading them.

`split_json` and `split_msgpack` write spans in the form of `Messages`, from row `count` on, and
stop when the rows run out. They return the new count, and the place from which to go on.
"""

# ruff: noqa: SIM109 (numba compiles `in` to a loop)

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.blocks import POSITION, VALUE_END, VALUE_START
from rfm_stream.formats.kernels.parsers.json_fields import (
    BACKSLASH,
    CLOSE_ARRAY,
    CLOSE_OBJECT,
    COMMA,
    LINE_FEED,
    OPEN_ARRAY,
    OPEN_OBJECT,
    QUOTE,
    SPACE,
)
from rfm_stream.formats.kernels.parsers.msgpack_fields import LIST, MAP, scan_token
from rfm_stream.formats.kernels.words import DECLINED, byte_at, integer, scanner, step


@step
def _string_end(data: Bytes, at: int, end: int) -> int:
    """The place of the closing quote. A line end counts too, so a lost quote spoils one line."""
    while at < end:
        byte = byte_at(data, at)
        if byte == QUOTE or byte == LINE_FEED:
            break
        at += 2 if byte == BACKSLASH else 1
    return at


@scanner
def split_json(
    data: Bytes, at: int, end: int, is_inside: int, spans: Ints, count: int
) -> tuple[int, int]:
    """Inside a container, split its items up to its end. Else split one container from the next."""
    start = at
    depth = 0
    while at < end and count < len(spans):
        byte = byte_at(data, at)
        is_closing = byte == CLOSE_ARRAY or byte == CLOSE_OBJECT
        if byte == QUOTE:
            at = _string_end(data, at + 1, end)
        elif byte == OPEN_ARRAY or byte == OPEN_OBJECT:
            depth += 1
        elif is_inside and depth == 0 and (byte == COMMA or is_closing):
            spans[count, VALUE_START] = start
            spans[count, VALUE_END] = at
            count += 1
            start = at + 1
            if is_closing:
                break
        elif is_closing:
            depth = max(depth - 1, 0)
            if depth == 0 and not is_inside:
                spans[count, VALUE_START] = start
                spans[count, VALUE_END] = at + 1
                count += 1
                start = at + 1
        elif at == start and (byte <= SPACE or byte == COMMA) and not is_inside:
            start += 1
        at += 1
    return count, start


@scanner
def split_msgpack(data: Bytes, at: int, end: int, spans: Ints, count: int) -> tuple[int, int]:
    """Split one value from the next."""
    start = at
    awaited = 1  # the tokens that the value at `start` still lacks
    while count < len(spans):
        token = scan_token(data, at, end)
        at = token.end
        if at == DECLINED:
            break

        awaited -= 1
        if token.type == LIST:
            awaited += token.argument
        elif token.type == MAP:
            awaited += 2 * token.argument
        if awaited > end - at:  # a token takes a byte at least
            break

        if awaited == 0:
            spans[count, VALUE_START] = start
            spans[count, VALUE_END] = at
            count += 1
            start = at
            awaited = 1
    return count, start


@scanner
def split_json_batches(data: Bytes, batches: Ints, spans: Ints) -> int:
    """Write the spans of the rows of all the batches, and return their count.

    A row's position is the index of its batch. A batch that is not well formed gives no rows.
    """
    count = integer(0)
    for batch in range(len(batches)):
        at = batches[batch, VALUE_START]
        end = batches[batch, VALUE_END]
        while at < end and byte_at(data, at) <= SPACE:
            at += 1
        stop, at = split_json(data, at + 1, end, integer(True), spans, count)

        is_closed = stop > count and byte_at(data, at - 1) == CLOSE_ARRAY
        while at < end and (byte_at(data, at) == SPACE or byte_at(data, at) == LINE_FEED):
            at += 1
        if is_closed and at == end:
            for row in range(count, stop):
                spans[row, POSITION] = batch
            count = stop
    return count


@scanner
def split_msgpack_batches(data: Bytes, batches: Ints, spans: Ints) -> int:
    """Do for msgpack what `split_json_batches` does for JSON."""
    count = integer(0)
    for batch in range(len(batches)):
        end = batches[batch, VALUE_END]
        head = scan_token(data, batches[batch, VALUE_START], end)
        stop, at = split_msgpack(data, head.end, end, spans, count)
        if stop - count == head.argument and at == end:
            for row in range(count, stop):
                spans[row, POSITION] = batch
            count = stop
    return count
