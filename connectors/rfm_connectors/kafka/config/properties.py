"""Reads a Java properties file. No message quotes a value, since any may be a secret."""

import re
from pathlib import Path

from rfm_stream.errors import SettingsError
from rfm_stream.formats.text import decode_text

_ENTRY = re.compile(r"((?:\\.|[^=:\s\\])*)\s*[=:]?\s*(.*)", re.DOTALL)
_ESCAPE = re.compile(r"\\(u[0-9A-Fa-f]{4}|.)", re.DOTALL)
_CONTROLS = {"t": "\t", "n": "\n", "r": "\r", "f": "\f"}


def read_properties(path: str) -> dict[str, str]:
    try:
        data = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise SettingsError(f"--kafka-config {path}: {error.strerror}") from error
    return parse_properties(decode_text(data, path))


def parse_properties(text: str) -> dict[str, str]:
    r"""Return the properties by their names in lower case.

    >>> parse_properties("# note\nsasl.mechanism : PLAIN\nlong=a \\\n   b")
    {'sasl.mechanism': 'PLAIN', 'long': 'a b'}
    """
    properties = {}
    entry = ""
    for raw_line in [*re.split(r"\r\n|\r|\n", text), ""]:  # the empty line ends the last entry
        line = raw_line.strip()
        if not entry and (not line or line[0] in "#!"):
            continue
        entry += line

        # An odd backslash at the end joins the next line to this one.
        last_backslashes = len(line) - len(line.rstrip("\\"))
        if last_backslashes % 2:
            entry = entry[:-1]
            continue

        parts = _ENTRY.fullmatch(entry)
        assert parts
        name, value = parts.groups()
        properties[_unescape(name).lower()] = _unescape(value)
        entry = ""
    return properties


def one_of(name: str, value: str, choices: tuple[str, ...]) -> str:
    """Return a property's value in upper case, if it is among the choices."""
    if value.upper() not in choices:
        raise SettingsError(f"--kafka-config: {name} must be one of {', '.join(choices)}")
    return value.upper()


def _unescape(text: str) -> str:
    def replace(match: re.Match[str]) -> str:
        escape = match[1]
        if len(escape) > 1:  # \uXXXX
            return chr(int(escape[1:], 16))
        return _CONTROLS.get(escape, escape)

    return _ESCAPE.sub(replace, text)
