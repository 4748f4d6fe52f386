"""One message's bytes to a Python value, by the library of its format.

Whatever the bytes, the outcome is a value or `Refused`. Only a schema registry that does not
answer is an error.
"""

import json
import re
import struct
from collections.abc import Sequence, Sized
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import msgpack
import numpy as np

from rfm_stream.errors import SettingsError
from rfm_stream.formats.csv.cells import OpenQuote, delimiters_to_try, split_cells
from rfm_stream.formats.options import Reading
from rfm_stream.formats.text import check_encoding, decode_leniently, is_binary
from rfm_stream.reasons import (
    MAX_MESSAGE_VALUES,
    MAX_NESTING,
    MAX_VALUES,
    TOO_LARGE,
    UNREADABLE,
    WRONG_LENGTH,
    Refused,
    check_message_values,
)

if TYPE_CHECKING:
    from rfm_stream.formats.codecs.avro import AvroReader

MSGPACK_CONTAINERS = frozenset([*range(0x80, 0xA0), *range(0xDC, 0xE0)])
_TOO_DEEP = f"nested over {MAX_NESTING} deep"


class Payloads:
    """`file_name` is given for the lines of a file, whose text may be in a legacy code page."""

    def __init__(self, reading: Reading, file_name: str | None = None) -> None:
        check_encoding(reading.encoding)
        delimiters_to_try(reading.delimiter)
        self._reading = reading
        self._file_name = file_name
        self._avro: AvroReader | None = None
        if reading.schema_registry:
            from rfm_stream.formats.codecs import avro

            self._avro = avro.AvroReader(reading, self._json)
        elif reading.format == "avro" and file_name is None:
            raise SettingsError("--format avro needs --schema-registry URL")

    def parse(self, raw: bytes, format: str, delimiter: str = ",") -> Any:
        if len(raw) > self._reading.max_record_bytes:
            limit = self._reading.max_record_bytes
            raise Refused(TOO_LARGE, f"the record is over {limit:,} bytes (--max-record-bytes)")
        if format == "csv":
            return self._csv(raw, delimiter)
        if not raw:
            raise Refused(UNREADABLE, "the record is empty")
        if format == "json":
            return self._json(raw)
        if format == "msgpack":
            return _msgpack(raw)
        if format == "f64":
            return _doubles(raw)
        if self._avro is None:
            raise Refused(UNREADABLE, "the record looks like Avro: set --schema-registry")
        return self._avro.read(raw)

    def _text(self, raw: bytes) -> str:
        if self._file_name is not None:
            return decode_leniently(raw, self._file_name).removeprefix("\ufeff")
        try:
            return raw.decode(self._reading.encoding or "utf-8-sig")
        except UnicodeError:
            encoding = self._reading.encoding or "UTF-8"
            raise Refused(UNREADABLE, f"the record is not {encoding} text") from None

    def _json(self, raw: bytes) -> Any:
        if len(raw) > MAX_MESSAGE_VALUES:
            check_message_values(sum(map(raw.count, b",[{")))
        try:
            return json.loads(self._text(raw))
        except RecursionError:
            raise Refused(TOO_LARGE, _TOO_DEEP) from None
        except json.JSONDecodeError as error:
            hint = "; several rows go in an array" if error.msg == "Extra data" else ""
            cause = f"not JSON: {error.msg} (character {error.pos}){hint}"
            raise Refused(UNREADABLE, cause) from None
        except ValueError:
            raise Refused(TOO_LARGE, "a number has thousands of digits") from None

    def _csv(self, raw: bytes, delimiter: str) -> list[list[str]]:
        """A row for each line, unless a quoted cell runs over a line end."""
        text = self._text(raw).strip("\r\n")
        if "\n" in text and self._file_name is None:
            check_message_values(text.count("\n") + text.count(delimiter))
            with suppress(OpenQuote):
                return [split_cells(line, delimiter) for line in re.split(r"[\r\n]+", text)]
        return [split_cells(text, delimiter)]


def _msgpack(raw: bytes) -> Any:
    try:
        if len(raw) > 256:
            # Unpacking allocates what a length field claims; skipping first exposes a lie.
            walker = msgpack.Unpacker(max_buffer_size=len(raw), read_size=len(raw))
            walker.feed(raw)
            walker.skip()
        meter = _meter() if len(raw) > MAX_MESSAGE_VALUES else {}
        return msgpack.unpackb(raw, strict_map_key=False, **meter)
    except msgpack.StackError:
        raise Refused(TOO_LARGE, _TOO_DEEP) from None
    except msgpack.ExtraData:
        raise Refused(UNREADABLE, "not msgpack: bytes follow the first value") from None
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        if "exceeds max_" in str(error) and len(raw) > MAX_MESSAGE_VALUES:
            check_message_values(len(raw))
        raise Refused(UNREADABLE, "not msgpack: cut short or malformed") from None


def _meter() -> dict[str, Any]:
    """Options that stop msgpack once it has built too many values."""
    built = 0

    def count(container: Sized) -> Sized:
        nonlocal built
        built += 1 + len(container)
        check_message_values(built)
        return container

    most = MAX_MESSAGE_VALUES
    return {"list_hook": count, "object_hook": count, "max_array_len": most, "max_map_len": most}


def _doubles(raw: bytes) -> list[float]:
    if len(raw) % 8:
        raise Refused(WRONG_LENGTH, f"{len(raw)} bytes are not a whole number of f64 values")
    if len(raw) > 8 * MAX_VALUES:
        raise Refused(TOO_LARGE, f"a row has over {MAX_VALUES:,} values")
    return list(struct.unpack(f"<{len(raw) // 8}d", raw))


def announced_format(raw: bytes) -> str | None:
    """The format that the first byte points to. Bare numbers, CSV and f64 point to none."""
    if raw.lstrip(b"\xef\xbb\xbf \t\r\n")[:1] in (b"{", b"["):
        return "json"
    if raw and raw[0] in MSGPACK_CONTAINERS:
        return "msgpack"
    return "avro" if len(raw) > 5 and raw[:2] == b"\0\0" else None


def is_text(raw: bytes) -> bool:
    return not is_binary(raw[:4096]) and "\ufffd" not in raw[:4096].decode(errors="replace")[:1000]


def are_singles(raws: Sequence[bytes]) -> bool:
    """Two float32 also read as one double. Of a real double, the low half is no measurement."""
    lows = np.unique(np.frombuffer(b"".join(raw[:4096] for raw in raws), "<u4")[::2]).view("<f4")
    sizes = np.abs(lows[lows != 0])
    return len(sizes) >= 10 and bool(np.mean((sizes > 1e-6) & (sizes < 1e9)) > 0.9)


def are_doubles(raw: bytes) -> bool:
    """Other bytes, read as f64, give magnitudes that no measurement has."""
    if not raw or len(raw) % 8:
        return False
    return all(value == 0 or 1e-30 < abs(value) < 1e30 for value in _doubles(raw[:4096]))
