"""Tell JSON lines from one JSON document, and both from CSV, by the first lines.

Most lines decide, so JSON lines whose first record is broken stay JSON lines.
"""

import json
import re
from collections.abc import Sequence
from typing import Literal

_START = re.compile(r'\s*(\{\s*("|$)|\[\s*([-\d"\[\]{]|null|NaN|true|false|$))')
_REMARKS = re.compile(rb"(\s*+(//|#|```)[^\r\n]*+)*+\s*+")
_LINES = 40


def skip_remarks(text: bytearray) -> int:
    """Return where a document starts, past the comments and the Markdown fence above it."""
    remarks = _REMARKS.match(text)
    return remarks.end() if remarks else 0


def json_shape(
    text: bytearray, lines: Sequence[str], is_whole: bool
) -> Literal["lines", "document"] | None:
    """Return None if it is not JSON. `is_whole` says that waiting would not add to the sample."""
    at = skip_remarks(text)
    start = text[at : at + 4096].decode(errors="replace")
    lines = [line.strip() for line in lines]
    lines = [line for line in lines if line and not line.startswith(("//", "#", "```"))][:_LINES]

    if _START.match(start):
        is_document = _spans_lines(lines) if len(lines) > 1 else is_whole
        if is_document:
            return "document"
    if start.startswith('{"'):
        return "lines"
    if lines and 2 * sum(map(_is_record, lines)) >= len(lines):
        return "lines"
    return None


def _is_record(line: str) -> bool:
    if not _START.match(line) or not line.endswith(("]", "}")):
        return False
    try:
        json.loads(line)
    except (ValueError, RecursionError):
        return False
    return True


def _spans_lines(lines: Sequence[str]) -> bool:
    """Whether the first value goes on in the later lines, rather than being a broken record."""
    if _is_record(lines[0]):
        return False
    going_on = sum(line.endswith((",", "[", "{")) or line[0] in ",]}" for line in lines[1:])
    whole = sum(map(_is_record, lines[1:]))
    return going_on >= whole and (going_on > 0 or lines[0].endswith(","))
