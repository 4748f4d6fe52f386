"""Encodes results and dead letters as JSON lines or msgpack, in batches for a sink."""

import base64
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import msgspec
import numpy as np

from rfm_stream.blocks import Rejection

DEAD_LETTER_FORMAT = 1
# The longest that a number gets, with its separator.
NUMBER_BYTES = {"json": 25, "msgpack": 9}
_ENVELOPE_BYTES = 16_384  # of a message, besides its data
_LONGEST_ESCAPE = 6  # bytes of JSON for one of text


class MessageBatch(NamedTuple):
    """Messages of one key, back to back as a file holds them. No message at all deletes the key."""

    key: bytes | None
    data: bytes
    ends: Sequence[int] | np.ndarray
    lines: bool = False  # each ends in a newline, which is no part of the message
    partition: int | None = None  # by default the key chooses

    @classmethod
    def of(
        cls, key: bytes | None, messages: Sequence[bytes], lines: bool = False
    ) -> "MessageBatch":
        return cls(key, b"".join(messages), list(accumulate(map(len, messages))), lines)

    def messages(self) -> Iterator[bytes]:
        newline_bytes = 1 if self.lines else 0
        for start, end in pairwise([0, *map(int, self.ends)]):
            yield self.data[start : end - newline_bytes]


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"cannot encode a {type(value).__name__}")


_JSON = msgspec.json.Encoder(enc_hook=_plain)
_MSGPACK = msgspec.msgpack.Encoder(enc_hook=_plain)


def encode(documents: Iterable[Any], form: str, key: bytes | None = None) -> MessageBatch:
    if form != "json":
        return MessageBatch.of(key, [_MSGPACK.encode(document) for document in documents])
    data = _JSON.encode_lines(documents)
    (newlines,) = (np.frombuffer(data, np.uint8) == ord("\n")).nonzero()
    return MessageBatch(key, data, newlines + 1, lines=True)


def is_result(message: bytes) -> bool:
    """Tell a result without decoding it. Anyone may have written to a topic of results."""
    return b"format" in message[:10] and b"threshold" in message


def decode(message: bytes) -> Any:
    """Read back a document in either form."""
    if message.lstrip()[:1] == b"{":
        return msgspec.json.decode(message)
    return msgspec.msgpack.decode(message)


def result_bytes(numbers: int, columns: Sequence[str], form: str) -> int:
    """Return an upper bound on an encoded result. A name may stand in several of its lists."""
    names = len(_JSON.encode(columns))
    return numbers * NUMBER_BYTES[form] + 4 * names + _ENVELOPE_BYTES


def dead_letters(
    rejections: Iterable[Rejection], origin: Mapping[str, Any], largest: int | None
) -> Iterator[dict[str, Any]]:
    """Yield a letter for each rejection, of at most `largest` bytes.

    The original bytes stand as `text` if they are UTF-8 and fit, else as `base64`.
    """
    head = {"format": DEAD_LETTER_FORMAT, **origin}
    room = sys.maxsize if largest is None else max(largest - _ENVELOPE_BYTES, 0)
    room_in_base64 = room * 3 // 4
    for rejection in rejections:
        letter = head.copy()
        letter["position"] = rejection.position if rejection.position >= 0 else None
        letter["key"] = rejection.key
        letter["reason"] = rejection.reason
        letter["detail"] = rejection.detail

        raw = rejection.raw
        try:
            text = raw.decode()
            fits_as_text = len(raw) * _LONGEST_ESCAPE <= room or len(_JSON.encode(text)) <= room
        except UnicodeDecodeError:
            fits_as_text = False

        if fits_as_text:
            letter["text"] = text
        else:
            if len(raw) > room_in_base64:
                # A letter that its topic refuses would stop the job for good.
                letter["truncated_from"] = len(raw)
            letter["base64"] = base64.b64encode(raw[:room_in_base64]).decode()
        yield letter
