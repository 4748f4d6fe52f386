r"""Vectors as people keep them outside JSON: printed in a cell of text, or packed by msgpack-numpy.

>>> printed_vector("[ 0.5  1.\n -2e3]"), printed_vector("{1,NULL}"), printed_vector("[a b]")
([0.5, 1.0, -2000.0], [1.0, None], None)
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from rfm_stream.reasons import MAX_MESSAGE_VALUES, UNREADABLE, Refused, check_message_values

LEFT_OUT = "..."  # NumPy prints this for the middle of over 1,000 values

_ITEM = r"(?:[-+.\d][-+.\de]*+|-?inf(?:inity)?+|nan|null|none)"
# NumPy and Python print square brackets, and PostgreSQL curly ones.
_OPENED = rf"[\[{{]\s*+{_ITEM}(?:[\s,]++{_ITEM})*+\s*+"
_PRINTED = re.compile(_OPENED + r"[\]}]", re.IGNORECASE)
_WHOLE_OR_CUT = re.compile(_OPENED + r"(?:[\]}]|\Z)", re.IGNORECASE)
_NULLS = ("null", "none")
_NUMERIC_TYPE = re.compile(r"[<>|=][iuf][1248]")


def printed_vector(value: Any) -> list[float | str | None] | None:
    """Read the numbers in a text such as `[0.5 1.5]` or `{0.5,1.5}`. None for anything else."""
    if not isinstance(value, str) or len(value) > MAX_MESSAGE_VALUES:
        return None
    if not _PRINTED.fullmatch(value):
        return None
    return [_item(text) for text in value[1:-1].replace(",", " ").split()]


def with_vectors_as_numbers(lines: Sequence[str]) -> list[str]:
    """Put one number for each printed vector in a file's first lines, of which it may span many."""
    return _WHOLE_OR_CUT.sub("0", "\n".join(lines)).split("\n")


def _item(text: str) -> float | str | None:
    with suppress(ValueError):
        return float(text)
    return None if text.lower() in _NULLS else text


def unpacked_array(fields: dict[Any, Any]) -> Any:
    """Read a map as the array or the number that msgpack-numpy made it of. Other maps stay.

    Its arrays of objects are pickles, and are refused unread.
    """
    if b"nd" not in fields or b"data" not in fields:
        return fields
    dtype = fields.get(b"type")
    if not isinstance(dtype, str) or not _NUMERIC_TYPE.fullmatch(dtype):
        raise Refused(UNREADABLE, "a NumPy array holds no plain numbers: pack its astype(float)")
    try:
        array = np.frombuffer(fields[b"data"], dtype)
        check_message_values(len(array))
        # An empty array of a vast shape would become as many empty lists.
        return array.reshape(fields.get(b"shape", ())).tolist() if len(array) else []
    except (ValueError, TypeError):
        raise Refused(UNREADABLE, "a NumPy array's bytes do not fit its type and shape") from None
