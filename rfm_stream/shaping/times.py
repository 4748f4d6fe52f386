"""Event time as records write it, to microseconds since the Unix epoch.

A value is read on its own, so one record never changes how another is read. What a value cannot
show of itself is settled beforehand: the order of day and month, and the unit of a number that is
no Unix time. Nothing is guessed: a value that could be two times is refused.
"""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from rfm_stream.blocks import SECOND
from rfm_stream.errors import SettingsError
from rfm_stream.reasons import UNREADABLE_TIME, Refused, shown

EPOCH, SERIAL, DIGITS = "epoch", "serial", "digits"
ORDERS = ("dmy", "mdy", "ymd")
DAY = 86_400 * SECOND
# Microseconds in one of each unit, for a time that counts from the start of a recording.
ELAPSED = {"ns": 1e-3, "us": 1, "ms": 1e3, "s": 1e6, "min": 6e7, "h": 3.6e9, "d": 8.64e10}
# Clocks that count 100 ns from the year 1 or 1601, and their count in 1970.
TICKS = {"dotnet": 621_355_968 * 10**9, "windows": 116_444_736 * 10**9}
EARLIEST, LATEST = -62_000 * DAY, 106_000 * DAY  # about 1800 and 2260

_START = datetime(1970, 1, 1, tzinfo=UTC)
_SERIAL_START = datetime(1899, 12, 30)
_MICROSECOND = timedelta(microseconds=1)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_JSON_DATE = re.compile(r"/Date\((\d{1,15})([+-]\d{4})?\)/")
_ISO_START = re.compile(r"\d{4}-\d\d-\d\d($|[T ]\d\d(:|$))|\d{8}T\d{4}")
_ZONE = r"(?:\s*(?:utc|gmt)?\s*(?P<offset>[+-]\d\d?(?::?\d\d)?)(?![\d/.-]))?"
_MERIDIEM = r"\s*(?:(?P<half>[ap])\.?\s?m\b\.?)?"
_CLOCK = re.compile(
    r"(?<!\d)(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d)(?:[.,](?P<part>\d+)|:(?P<ms>\d{3}))?)?(?!\d)"
    + _MERIDIEM
    + _ZONE
)
_DOTTED_CLOCK = re.compile(
    r"(?<=\d[ t_])(?P<h>\d\d?)[.h-](?P<m>\d\d)(?:[.-](?P<s>\d\d)(?:[.,](?P<part>\d+))?)?(?P<ms>)"
    + _MERIDIEM
    + _ZONE
    + "z?$"
)
_REGION = re.compile(r"[\[ ]([A-Z][A-Za-z]+(?:/[A-Za-z_-]+)+)\]?$")
_TOKEN = re.compile(r"\d+|[a-z]+|[^\s,./:_()'\u5e74\u6708\u65e5-]")
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_MONTH_OF = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, None)
}
_FILLERS = {"t", "at", "of", "st", "nd", "rd", "th"} | {
    name[:length] for name in _WEEKDAYS.split() for length in (3, 4, 5, None)
}
# Hours east of Greenwich. CST, IST and BST each name several zones, so --timezone must say which.
_ZONE_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "ut": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2},
    **{"eest": 3, "msk": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
    **{"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}


class OrderInDoubt(Refused):
    """The value is a date, but its day could be its month."""


def zone_of(name: str) -> tzinfo:
    """
    >>> str(zone_of("Europe/Paris")), str(zone_of("+05:30"))
    ('Europe/Paris', 'UTC+05:30')
    """
    if name.upper() in ("UTC", "Z"):
        return UTC
    with suppress(ZoneInfoNotFoundError, ValueError, OSError):
        offset = re.fullmatch(r"(?:UTC)?([+-]\d\d?(:?\d\d)?)", name)
        return _fixed_zone(offset[1]) if offset else ZoneInfo(name)
    raise SettingsError(f"--timezone is a name such as Europe/Paris, or +05:30, not {name!r}")


def rfc3339(microseconds: int) -> str:
    """
    >>> rfc3339(60_000_000), rfc3339(1500)
    ('1970-01-01T00:01:00Z', '1970-01-01T00:00:00.0015Z')
    """
    text = (_START + int(microseconds) * _MICROSECOND).isoformat().removesuffix("+00:00")
    return (text.rstrip("0") if "." in text else text) + "Z"


def read_time(value: object, zone: tzinfo = UTC, unit: str = EPOCH, order: str = "") -> int:
    """`zone` is for a time that names none. Raises `Refused`.

    >>> [read_time(each) for each in ("1970-01-02T01:00:00+01:00", "2 Jan 1970", 86_400.0)]
    [86400000000, 86400000000, 86400000000]
    """
    try:
        if isinstance(value, str):
            moment = _from_text(value.strip(), zone, unit, order)
        elif isinstance(value, int | float | Decimal) and not isinstance(value, bool):
            moment = _from_number(value if isinstance(value, int) else float(value), zone, unit)
        elif isinstance(value, datetime):
            moment = _from_datetime(value, zone)
        elif isinstance(value, date):
            moment = _from_datetime(datetime.combine(value, time()), zone)
        elif isinstance(value, time | timedelta):
            moment = time_of_day(value)
        else:
            raise ValueError
        if EARLIEST <= moment <= LATEST:
            return moment
    except (ValueError, OverflowError):
        pass
    raise Refused(UNREADABLE_TIME, f"holds {shown(value)}, not a time")


def read_parts(parts: Sequence[object], zone: tzinfo, unit: str = EPOCH, order: str = "") -> int:
    """A date and a time of day; or a year, a month, a day and so on.

    >>> read_parts(["02.01.1970", "00:01"], UTC, order="dmy"), read_parts([1970, 1, 2, 0, 1], UTC)
    (86460000000, 86460000000)
    """
    if len(parts) == 1:
        return read_time(parts[0], zone, unit, order)
    try:
        if len(parts) == 2:
            day = _START + read_time(parts[0], UTC, unit, order) * _MICROSECOND
            clock = str(timedelta(microseconds=time_of_day(parts[1])))
            written = parts[1] if isinstance(parts[1], str) and ":" in parts[1] else clock
            return read_time(f"{day.date()} {written.replace('1 day, 0', '24')}", zone)
        year, month, day_of_month, *rest = (float(part) for part in parts)  # type: ignore[arg-type]
        seconds = sum(part * size for part, size in zip(rest, (3600, 60, 1), strict=False))
        midnight = datetime(int(year), int(month), int(day_of_month))
        return read_time(midnight + timedelta(seconds=seconds), zone)
    except (ValueError, TypeError, OverflowError):
        raise Refused(
            UNREADABLE_TIME, f"holds {', '.join(map(shown, parts))}, not a time"
        ) from None


def time_of_day(value: object) -> int:
    """Microseconds since midnight. A number is an hour, or below 1 a share of the day."""
    if isinstance(value, timedelta):
        return value // _MICROSECOND
    if isinstance(value, time | datetime):
        return ((value.hour * 60 + value.minute) * 60 + value.second) * SECOND + value.microsecond
    text = str(value).strip().lower()
    if _NUMBER.fullmatch(text):
        number = float(text.replace(",", "."))
        if 0 <= number < 1 or number in range(25):
            return round(number * (86_400_000 if number < 1 else 3_600_000)) * 1000
    match = _CLOCK.match(text) or _DOTTED_CLOCK.search(f"0 {text}")
    if match is None or (match.re is _DOTTED_CLOCK and match.start() != 2):
        raise ValueError
    return _since_midnight(match)


def is_clock_time(value: object) -> bool:
    """Whether it is a time of day and no more."""
    if isinstance(value, str):
        return bool(
            re.fullmatch(r"\d\d?(:\d\d|\.\d\d\.\d\d(?!\d))[\d:.,]*\s*[A-Za-z. ]{0,5}", value)
        )
    return isinstance(value, time | timedelta)


def epoch_microseconds(number: int | float) -> int:
    """The unit shows in the size: from 1973 to 2260, no two of the units overlap."""
    if number < 0:
        raise ValueError
    if isinstance(number, float) and not number.is_integer():
        return math.floor(number * (1e6 if number < 1e11 else 1e3 if number < 1e14 else 1) + 0.5)
    whole = int(number)
    if whole < 10**14:
        return whole * (SECOND if whole < 10**11 else 1000)
    return whole if whole < 10**17 else whole // 1000


def _from_number(number: int | float, zone: tzinfo, unit: str) -> int:
    if unit == EPOCH:
        return epoch_microseconds(number)
    if unit == SERIAL:  # a double holds a day's share to about a microsecond, so round that away
        local = _SERIAL_START + timedelta(milliseconds=round(number * 86_400_000))
        return _from_datetime(local, zone)
    if unit == DIGITS:
        digits = str(int(number))
        if len(digits) not in (8, 10, 12, 14):
            raise ValueError
        return _from_datetime(datetime.fromisoformat(f"{digits[:8]}T{digits[8:]:0<6}"), zone)
    if unit in TICKS:
        return (int(number) - TICKS[unit]) // 10
    return round(number * ELAPSED[unit])


def _from_datetime(moment: datetime, zone: tzinfo) -> int:
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=zone)
    return (moment - _START) // _MICROSECOND


def _from_text(text: str, zone: tzinfo, unit: str, order: str) -> int:
    if len(text) > 80:
        raise ValueError
    if _ISO_START.match(text):
        with suppress(ValueError):
            return _from_datetime(datetime.fromisoformat(text), zone)
    if _NUMBER.fullmatch(text):
        number = int(text) if text.isdigit() else float(text.replace(",", "."))
        return _from_number(number, zone, unit)
    if wrapped := _JSON_DATE.fullmatch(text):
        return int(wrapped[1]) * 1000
    if unit in ELAPSED and is_clock_time(text):
        return time_of_day(text)
    if region := _REGION.search(text):
        try:
            text, zone = text[: region.start()], ZoneInfo(region[1])
        except (ZoneInfoNotFoundError, OSError):
            raise ValueError from None
    return _from_words(text, zone, order)


def _from_words(text: str, zone: tzinfo, order: str) -> int:
    rest, since_midnight = text.lower(), 0
    clock = _CLOCK.search(rest) or _DOTTED_CLOCK.search(rest)
    if clock:
        since_midnight = _since_midnight(clock)
        # JavaScript ends a date with its zone's name in brackets.
        rest = rest[: clock.start()] + " " + re.sub(r"\(.*\)$", "", rest[clock.end() :])
    tokens = [token for token in _TOKEN.findall(rest) if token not in _FILLERS]
    zones = [token for token in tokens if token.isalpha() and token not in _MONTH_OF]
    if len(zones) > bool(clock):
        raise ValueError
    midnight = _date_of([token for token in tokens if token not in zones], order, text)
    local = midnight + since_midnight * _MICROSECOND
    if clock and clock["offset"]:
        return _from_datetime(local, _fixed_zone(clock["offset"]))
    if not zones:
        return _from_datetime(local, UTC if clock and clock[0].endswith("z") else zone)
    for fold in (0, 1):
        own = local.replace(tzinfo=zone, fold=fold)
        if (own.tzname() or "").lower() == zones[0]:
            return _from_datetime(own, zone)
    if zones[0] not in _ZONE_HOURS:
        cause = f"holds {shown(text)}, whose zone is not known: name it with --timezone"
        raise Refused(UNREADABLE_TIME, cause)
    return _from_datetime(local, timezone(timedelta(hours=_ZONE_HOURS[zones[0]])))


def _date_of(tokens: list[str], order: str, text: str) -> datetime:
    if len(tokens) == 1 and len(tokens[0]) == 8:
        tokens = [tokens[0][:4], tokens[0][4:6], tokens[0][6:]]
    elif len(tokens) == 2 and re.fullmatch(r"\d{4}-\d\d", text):
        tokens = [*tokens, "1"]
    if len(tokens) != 3:
        raise ValueError
    if len(tokens[0]) == 4 and tokens[0].isdigit():
        order = "ymd"
    elif tokens[0] in _MONTH_OF:
        order = "mdy"
    elif tokens[1] in _MONTH_OF:
        order = "ymd" if order == "ymd" and len(tokens[2]) == 2 else "dmy"
    elif not order:
        first, second = int(tokens[0]), int(tokens[1])
        if first != second and max(first, second) <= 12:
            cause = f"holds {shown(text)}, whose day could be its month: set --date-order"
            raise OrderInDoubt(UNREADABLE_TIME, cause)
        order = "dmy" if first > 12 else "mdy"
    year, month, day = (tokens[order.index(part)] for part in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        raise ValueError
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900  # as POSIX has it
    return datetime(century + int(year), _MONTH_OF.get(month) or int(month), int(day))


def _since_midnight(clock: re.Match[str]) -> int:
    hour, minute, second = int(clock["h"]), int(clock["m"]), int(clock["s"] or 0)
    if clock["half"]:
        if hour > 12:
            raise ValueError
        hour = hour % 12 + 12 * (clock["half"] == "p")
    if minute > 59 or second > 60 or (hour, minute, second) > (24, 0, 0):
        raise ValueError
    part = int(f"{clock['part'] or clock['ms'] or '':0<6}"[:6])
    return ((hour * 60 + minute) * 60 + second) * SECOND + part


def _fixed_zone(offset: str) -> tzinfo:
    digits = offset[1:].replace(":", "")
    hours, minutes = (digits[:-2], digits[-2:]) if len(digits) > 2 else (digits, "0")
    size = timedelta(hours=int(hours), minutes=int(minutes))
    return timezone(-size if offset[0] == "-" else size)
