"""Text as people save it. Light to import.

A byte-order mark decides the encoding, and so do the zero bytes of UTF-16 and UTF-32. Other text is
UTF-8 where it is valid as that. No file says which legacy code page it uses, so the rest is read
as Windows-1252, with a warning.
"""

import codecs
import logging
import re
from contextlib import suppress
from functools import lru_cache

from rfm_stream.errors import InputError, SettingsError

log = logging.getLogger(__name__)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_UNMARKED = (("utf-32-le", 4), ("utf-32-be", 4), ("utf-16-le", 2), ("utf-16-be", 2))
_PLAIN = re.compile(r"[\t\n\r -~]")
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1e]")
# From the stand-ins for invalid bytes. Five bytes are not in the code page and keep their number.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def marked_encoding(head: bytes) -> str | None:
    """The encoding that the first bytes prove, if any."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" in head[:400]:
        for encoding, width in _UNMARKED:
            text = head[: min(len(head), 400) // width * width].decode(encoding, "replace")
            if text and len(_PLAIN.findall(text)) >= 0.7 * len(text):
                return encoding
    return None


def is_binary(data: bytes) -> bool:
    return len(_CONTROL.findall(data)) > len(data) // 50


def is_utf8(data: bytes) -> bool:
    return data.isascii() or data.decode(errors="ignore").encode() == data


def encoding_hint(data: bytes) -> str:
    """Bytes prove no code page, but kana, or letters that come in pairs, point to some."""
    with suppress(UnicodeError):
        if re.search("[\u3040-\u30ff]|[\u4e00-\u9fff]{2}", data.decode("cp932")):
            return "set --encoding, such as cp932 for Japanese, gbk or big5 for Chinese"
    return "set --encoding, such as cp1252, cp1251 or cp932"


def check_encoding(encoding: str | None) -> None:
    try:
        "a".encode(encoding or "utf-8").decode(encoding or "utf-8", "replace")
    except (LookupError, ValueError):
        raise SettingsError(
            f"--encoding {encoding!r} is unknown: try utf-8, utf-16, cp1252 or shift_jis"
        ) from None


def decode_leniently(data: bytes, name: str, mend: str = "set --encoding") -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        _warn_of_guess(name, mend)
        return data.decode(errors="surrogateescape").translate(_WINDOWS_1252)


@lru_cache(maxsize=64)
def _warn_of_guess(name: str, mend: str) -> None:
    log.warning(
        "%s is not UTF-8 and is read as Windows-1252; if letters look wrong, %s", name, mend
    )


def decode_text(data: bytes, name: str) -> str:
    r"""A small file's text, with "\n" for every line end.

    >>> decode_text("a = 1\r\n".encode("utf-16"), "job.toml")
    'a = 1\n'
    """
    if encoding := marked_encoding(data):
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
    return re.sub(r"\r{1,2}\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a")
