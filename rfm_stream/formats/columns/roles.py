"""Columns that hold numbers, and yet may measure nothing.

One is left out only where its name and its values agree that it is a clock or a serial number.
Where one of the two suggests it, it is taken, with a warning.
"""

import logging
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from statistics import median
from typing import Any

from rfm_stream.formats.envelopes import TimeCount
from rfm_stream.numerals import is_missing, is_numeric, to_number
from rfm_stream.reasons import Refused, listed, named, shown

log = logging.getLogger(__name__)

_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_UNIT = re.compile(r"-?[$€£¥] ?-?\d[\d.,]*|-?\d[\d.,]* ?([%$€£¥]|°?[A-Za-z/]{1,4})")
_TIME_WORDS = {"timestamp", "ts", "datetime", "date", "epoch"}
_ID_WORDS = {"id", "uid", "key", "serial", "zip"}
_COUNTER_WORDS = {"seq", "sequence", "index", "idx", "counter", "row", "unnamed"}
_LABEL_WORDS = {"label", "class", "outlier", "anomaly", "changepoint"}
_CLOCK_WORDS = _TIME_WORDS | {"time", "t", "at", "ms", "millis", "nano", "created", "updated"}
_SERIAL_WORDS = (_ID_WORDS | _COUNTER_WORDS) - {"counter", "zip"}
_FEWEST_VALUES = 10  # for a rise to be no chance
_YEAR_2000, _YEAR_2050 = 946_684_800, 2_524_608_000


def bookkeeping(columns: Mapping[str, Sequence[Any]], is_table_row: bool = False) -> dict[str, str]:
    """The role of each column that is surely no measurement. A database's ids never are."""
    roles = {}
    for name, values in columns.items():
        numbers, words = numbers_in(values), words_of(name)
        last = words[-1] if words else ""
        is_whole = all(number.is_integer() for number in numbers)
        if any(isinstance(value, TimeCount) for value in values) or _is_time(words, numbers):
            roles[name] = "a timestamp"
        elif is_whole and last in _ID_WORDS and is_table_row:
            roles[name] = "an id"
        elif is_whole and last in _SERIAL_WORDS and _rises_evenly(numbers):
            roles[name] = "a serial number"
    return roles


def change_event_columns(fields: Collection[str], numeric: Sequence[str]) -> list[str]:
    """Of a Debezium change event only the row after the change is data. Empty for other records."""
    is_event = "op" in fields and any(name.startswith("source.") for name in fields)
    return [name for name in numeric if name.startswith("after.")] if is_event else []


def words_of(name: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(name)]


def numbers_in(values: Sequence[Any]) -> list[float]:
    numbers = []
    for value in values[:200]:
        with suppress(Refused):
            numbers.append(to_number(value))
    return numbers


def _is_time(words: Sequence[str], numbers: Sequence[float]) -> bool:
    """Bytes in use may look like Unix time, and a temperature called T may rise."""
    last = words[-1] if words else ""
    if _is_clock(numbers):
        return last in _CLOCK_WORDS or "timestamp" in words or _rises_evenly(numbers)
    if last in _TIME_WORDS - {"ts"}:
        return any(_rises(steps) for steps in _steps(numbers))
    return last in ("time", "t", "ts") and _rises_evenly(numbers)


def _steps(numbers: Sequence[float]) -> Iterator[list[float]]:
    """Those that are not zero: to the next value, or further where sources take turns."""
    for turn in range(1, min(len(numbers) // _FEWEST_VALUES, 12) + 1):
        yield [b - a for a, b in zip(numbers, numbers[turn:], strict=False) if a != b]


def _rises(steps: Sequence[float]) -> bool:
    return len(steps) >= _FEWEST_VALUES - 1 and sum(step > 0 for step in steps) >= 0.9 * len(steps)


def _rises_evenly(numbers: Sequence[float]) -> bool:
    for steps in filter(_rises, _steps(numbers)):
        usual = median(steps)
        if sum(abs(step - usual) <= 0.05 * usual for step in steps) >= 0.8 * len(steps):
            return True
    return False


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
                named(name),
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
            "left out, since few rows have a number there: %s; see --columns and --missing keep",
            listed(patchy),
        )


def _kind(name: str, values: Sequence[Any]) -> str | None:
    numbers, words = numbers_in(values), words_of(name)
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
