"""Turns one message's bytes into a Python value, by the codec of its format.

Whatever the bytes, the outcome is a value or `Refused`. Only a schema registry that does not
answer is an error.
"""

from importlib import import_module
from typing import Any

from rfm_stream.blocks import Messages
from rfm_stream.errors import SettingsError
from rfm_stream.formats.codec_table import FORMATS
from rfm_stream.formats.codecs.base import Codec
from rfm_stream.formats.csv.cells import delimiters_to_try
from rfm_stream.formats.options import Reading
from rfm_stream.formats.schemas.frames import HeaderFramed, Schemas, header_frame
from rfm_stream.formats.text import check_encoding
from rfm_stream.reasons import TOO_LARGE, UNREADABLE, Refused


def codec_class(format: str) -> type:
    """Import the class that reads a format."""
    if format not in FORMATS:
        raise SettingsError(f"the format {format!r} is not one of {', '.join(FORMATS)}")
    module, _, name = FORMATS[format].codec.rpartition(".")
    return getattr(import_module(f"{__package__}.{module}"), name)


class Payloads:
    """Holds `codecs`, one for each format that a message can have, in the table's order."""

    def __init__(self, reading: Reading, file_name: str | None = None) -> None:
        # Both raise for a bad setting, which is better known before anything is read.
        check_encoding(reading.encoding)
        delimiters_to_try(reading.delimiter)

        self._limit = reading.max_record_bytes
        self._schemas = Schemas(reading) if reading.schema_registry else None
        self.codecs: dict[str, Codec] = {
            name: codec_class(name)(reading, file_name, self._schemas)
            for name, format in FORMATS.items()
            if not format.is_table
        }

    def framed(self, raw: bytes, messages: Messages, at: int, format: str = "auto") -> bytes:
        """Return a message's bytes, after its schema's id where that came in a header."""
        if self._schemas is None:
            return raw
        if format in self.codecs and not self.codecs[format].is_framed:
            return raw
        frame = header_frame(messages, at)
        return raw if frame is None else HeaderFramed(frame + raw)

    def parse(self, raw: bytes, format: str, delimiter: str = ",") -> Any:
        if len(raw) > self._limit:
            cause = f"the record is over {self._limit:,} bytes (--max-record-bytes)"
            raise Refused(TOO_LARGE, cause)
        if not raw and not self.codecs[format].may_be_empty:
            raise Refused(UNREADABLE, "the record is empty")
        return self.codecs[format].parse(raw, delimiter)

    def announced(self, raw: bytes) -> str | None:
        """Return the format that a message's look points to. Numbers, CSV and f64 point to none."""
        for name, codec in self.codecs.items():
            if codec.announces(raw):
                return name
        return None
