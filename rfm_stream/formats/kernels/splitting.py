"""Find where values end, in a batch or a file, without reading them.

Each function writes spans in the form of `Messages`, from row `count` on, and stops when they are
full. It returns the new count and the place from which to go on.
"""

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.formats.kernels.msgpack_rows import ARRAY, MAP, scan_token
from rfm_stream.formats.kernels.words import DECLINED, byte_at, integer, scanner, step

LINE_FEED, SPACE, QUOTE, BACKSLASH, COMMA, OPENING, CLOSING = b'\n "\\,{}'


@step
def _string_end(data: Bytes, at: int, end: int) -> int:
    """A line end stops it too, so that a lost quote spoils one line only."""
    while at < end and byte_at(data, at) != QUOTE and byte_at(data, at) != LINE_FEED:
        at += 2 if byte_at(data, at) == BACKSLASH else 1
    return at


@scanner
def split_json(
    data: Bytes, at: int, end: int, is_inside: int, spans: Ints, count: int
) -> tuple[int, int]:
    """Inside a container, its items up to the closing bracket. Else one container after another."""
    start, depth = at, 0
    while at < end and count < len(spans):
        byte = byte_at(data, at)
        if byte == QUOTE:
            at = _string_end(data, at + 1, end)
        elif byte | 0x20 == OPENING:
            depth += 1
        elif is_inside and depth == 0 and (byte == COMMA or byte | 0x20 == CLOSING):
            spans[count, 1], spans[count, 2] = start, at
            count, start = count + 1, at + 1
            if byte != COMMA:
                return count, at + 1
        elif byte | 0x20 == CLOSING:
            depth = max(depth - 1, 0)
            if depth == 0 and not is_inside:
                spans[count, 1], spans[count, 2] = start, at + 1
                count, start = count + 1, at + 1
        elif at == start and (byte <= SPACE or byte == COMMA) and not is_inside:
            start += 1
        at += 1
    return count, start


@scanner
def split_msgpack(data: Bytes, at: int, end: int, spans: Ints, count: int) -> tuple[int, int]:
    start, awaited = at, 1
    while count < len(spans):
        kind, argument, at = scan_token(data, at, end)
        if at == DECLINED:
            break
        awaited += (argument if kind == ARRAY else 2 * argument if kind == MAP else 0) - 1
        if awaited > end - at:
            break
        if awaited == 0:
            spans[count, 1], spans[count, 2] = start, at
            count, start, awaited = count + 1, at, 1
    return count, start


@scanner
def split_json_batches(data: Bytes, batches: Ints, spans: Ints) -> int:
    """A row's position is its batch's index. A batch that is not well formed gives no rows."""
    count = integer(0)
    for batch in range(len(batches)):
        at, end, first = batches[batch, 1], batches[batch, 2], count
        while at < end and byte_at(data, at) <= SPACE:
            at += 1
        count, at = split_json(data, at + 1, end, integer(True), spans, count)
        is_closed = count > first and byte_at(data, at - 1) == CLOSING - 0x20
        while at < end and (byte_at(data, at) == SPACE or byte_at(data, at) == LINE_FEED):
            at += 1
        if not is_closed or at != end:
            count = first
        for row in range(first, count):
            spans[row, 0] = batch
    return count


@scanner
def split_msgpack_batches(data: Bytes, batches: Ints, spans: Ints) -> int:
    """As `split_json_batches`."""
    count = integer(0)
    for batch in range(len(batches)):
        end, first = batches[batch, 2], count
        _, length, at = scan_token(data, batches[batch, 1], end)
        count, at = split_msgpack(data, at, end, spans, count)
        if count - first != length or at != end:
            count = first
        for row in range(first, count):
            spans[row, 0] = batch
    return count
