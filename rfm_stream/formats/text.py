"""Turns text as people save it into strings. Light to import.

A byte-order mark decides the encoding, and so do the zero bytes of UTF-16 and UTF-32. Other text is
UTF-8 where it is valid as that. No file says which legacy code page it uses, so the rest is read
as Windows-1252, with a warning.

This is a fixed rule, and no detector such as charset-normalizer. A detector judges how much a
reading looks like prose, which rows of numbers never do: even when held to these encodings, it
takes the UTF-8 of `±x` for Windows-1252, and `key = "€"` in Windows-1252 for UTF-16. Nor can it
speak for a stream whose first accent comes after the part that it saw.
"""

import codecs
import logging
import re
from functools import lru_cache

from rfm_stream.errors import InputError, SettingsError

log = logging.getLogger(__name__)

ENCODING_HINT = "set --encoding, such as cp932, gbk, big5, cp1251 or cp1252"

# UTF-32's little-endian mark starts with UTF-16's, so it goes first.
_ENCODING_OF_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
BYTE_ORDER_MARKS = tuple(_ENCODING_OF_MARK)
_UNIT_BYTES = {"utf-32-le": 4, "utf-32-be": 4, "utf-16-le": 2, "utf-16-be": 2}
_SAMPLE_BYTES = 400
_LEAST_ASCII_SHARE = 0.7  # of a table's text, read in the right encoding
_PRINTABLE_ASCII = re.compile(r"[\t\n\r -~]")
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1e]")
# From the stand-ins for invalid bytes. Five bytes are not in the code page and keep their number.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def evident_encoding(head: bytes) -> str | None:
    """Return the encoding that a file's first bytes prove, if any."""
    for mark, encoding in _ENCODING_OF_MARK.items():
        if head.startswith(mark):
            return encoding

    sample = head[:_SAMPLE_BYTES]
    if b"\0" not in sample:
        return None
    for encoding, unit in _UNIT_BYTES.items():
        whole_units = sample[: len(sample) // unit * unit]
        text = whole_units.decode(encoding, "replace")
        if text and len(_PRINTABLE_ASCII.findall(text)) >= _LEAST_ASCII_SHARE * len(text):
            return encoding
    return None


def is_binary(data: bytes) -> bool:
    """Whether more than one byte in fifty is a control character that text does not use."""
    return len(_CONTROL.findall(data)) > len(data) // 50


def is_utf8(data: bytes) -> bool:
    return data.isascii() or data.decode(errors="ignore").encode() == data


def check_encoding(encoding: str | None) -> None:
    """Refuse an --encoding that Python cannot read text in."""
    try:
        "a".encode(encoding or "utf-8").decode(encoding or "utf-8", "replace")
    except (LookupError, ValueError):
        raise SettingsError(
            f"--encoding {encoding!r} is unknown: try utf-8, utf-16, cp1252 or shift_jis"
        ) from None


def decode_leniently(data: bytes, name: str, mend: str = "set --encoding") -> str:
    """Read UTF-8, and each byte that is invalid in it as Windows-1252. `name` is the file's."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        _warn_of_guess(name, mend)
        return data.decode(errors="surrogateescape").translate(_WINDOWS_1252)


@lru_cache(maxsize=64)  # so that a file is warned of once
def _warn_of_guess(name: str, mend: str) -> None:
    log.warning(
        "%s is not UTF-8 and is read as Windows-1252; if letters look wrong, %s", name, mend
    )


def decode_text(data: bytes, name: str) -> str:
    r"""Return a small file's text, with "\n" for every line end.

    >>> decode_text("a = 1\r\n".encode("utf-16"), "job.toml")
    'a = 1\n'
    """
    if encoding := evident_encoding(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            raise InputError(
                f"{name} starts as {error.encoding} but is damaged at byte {error.start}: "
                "save it again as UTF-8"
            ) from None
    elif is_binary(data):
        raise InputError(f"{name} is not a text file")
    else:
        text = decode_leniently(data, name, "save it as UTF-8")

    text = re.sub(r"\r{1,2}\n|\r", "\n", text)
    return text.lstrip("\ufeff").rstrip("\x1a")  # a second mark, and DOS's end of file
