"""Warn where the choice of columns may not be the one wanted. No warning changes it."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

from rfm_stream.numerals import is_missing, is_numeric, to_number
from rfm_stream.reasons import Refused, listed, shown

log = logging.getLogger(__name__)

_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_UNIT = re.compile(r"-?[$€£¥] ?-?\d[\d.,]*|-?\d[\d.,]* ?([%$€£¥]|°?[A-Za-z/]{1,4})")
_TIME_WORDS = {"timestamp", "ts", "datetime", "date", "epoch"}
_ID_WORDS = {"id", "uid", "key", "serial", "zip"}
_COUNTER_WORDS = {"seq", "sequence", "index", "idx", "counter", "row", "unnamed"}
_LABEL_WORDS = {"label", "class", "outlier", "anomaly", "changepoint"}
_YEAR_2000, _YEAR_2050 = 946_684_800, 2_524_608_000


def warn_of_suspects(columns: Mapping[str, Sequence[Any]]) -> None:
    for suspicion in suspicions(columns):
        log.warning("%s; choose the columns with --columns", suspicion)


def suspicions(columns: Mapping[str, Sequence[Any]]) -> Iterator[str]:
    kinds: dict[str, list[str]] = {}
    for name, values in columns.items():
        if kind := _kind(name, values):
            kinds.setdefault(kind, []).append(name)
    for kind, names in kinds.items():
        verb = "looks" if len(names) == 1 else "each look"
        yield f"{listed(names)} {verb} like {kind}"


def warn_of_left_out(left_out: Mapping[str, Sequence[Any]]) -> None:
    """A unit is never stripped: 5% may be 5 or 0.05, and the next row may have another."""
    patchy, empty = [], []
    for name, values in left_out.items():
        found = [value for value in values if isinstance(value, str) and _UNIT.fullmatch(value)]
        if 2 * len(found) > len(values):
            log.warning(
                "%s is left out, since values such as %s carry a unit: export plain numbers",
                shown(name),
                shown(found[0]),
            )
        elif name and not name.startswith("__") and any(map(is_numeric, values)):
            patchy.append(name)
        elif name and all(map(is_missing, values)):
            empty.append(name)
    if empty:
        log.warning("left out, since empty in the first rows: %s; see --columns", listed(empty))
    if patchy:
        log.warning(
            "left out, since few rows have a number there: %s; see --columns", listed(patchy)
        )


def _kind(name: str, values: Sequence[Any]) -> str | None:
    numbers = []
    for value in values[:200]:
        with suppress(Refused):
            numbers.append(to_number(value))
    words = [word.lower() for word in _WORD.findall(name)]
    last = words[-1] if words else ""
    whole = all(number.is_integer() for number in numbers)
    rising = len(numbers) >= 10 and all(a < b for a, b in pairwise(numbers))
    if last in _TIME_WORDS or _is_clock(numbers) or (rising and last in {"time", "t"}):
        return "a timestamp"
    if whole and (rising or last in _COUNTER_WORDS):
        return "a counter"
    if whole and last in _ID_WORDS:
        return "an id"
    if whole and last in _LABEL_WORDS:
        return "a label"
    return None


def _is_clock(numbers: Sequence[float]) -> bool:
    """Unix time in seconds, or in thousandths, millionths or billionths of one."""
    return bool(numbers) and any(
        unit * _YEAR_2000 <= min(numbers) and max(numbers) <= unit * _YEAR_2050
        for unit in (1, 1e3, 1e6, 1e9)
    )
