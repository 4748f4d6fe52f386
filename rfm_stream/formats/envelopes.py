"""Records inside other records: Kafka Connect's envelope, and JSON that travels as text.

Connect's JSON converter writes `{"schema": ..., "payload": ...}`, and only the schema says that
some text is a decimal or some integer a time. A value that does not fit its type stays as it is.
"""

import base64
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import partial
from typing import Any, NamedTuple

import msgspec

from rfm_stream.reasons import MAX_MESSAGE_VALUES, MAX_NESTING

Convert = Callable[[Any], Any]

_DECIMAL = "org.apache.kafka.connect.data.Decimal"
VARIABLE_DECIMAL = "io.debezium.data.VariableScaleDecimal"
_EPOCH = datetime(1970, 1, 1)

# In nanoseconds.
_MICROSECOND = 10**3
_MILLISECOND = 10**6
_DAY = 86_400 * 10**9


class _TimeType(NamedTuple):
    """A type of time that is written as a count since 1970."""

    unit: int  # in nanoseconds
    keep: Convert  # gives the part of that moment that the type means


def _in_utc(moment: datetime) -> datetime:
    return moment.replace(tzinfo=UTC)


def _in_no_zone(moment: datetime) -> datetime:
    return moment


_TIMES = {
    "org.apache.kafka.connect.data.Date": _TimeType(_DAY, datetime.date),
    "org.apache.kafka.connect.data.Time": _TimeType(_MILLISECOND, datetime.time),
    "org.apache.kafka.connect.data.Timestamp": _TimeType(_MILLISECOND, _in_utc),
    "io.debezium.time.Date": _TimeType(_DAY, datetime.date),
    "io.debezium.time.Time": _TimeType(_MILLISECOND, datetime.time),
    "io.debezium.time.MicroTime": _TimeType(_MICROSECOND, datetime.time),
    "io.debezium.time.NanoTime": _TimeType(1, datetime.time),
    "io.debezium.time.Timestamp": _TimeType(_MILLISECOND, _in_no_zone),
    "io.debezium.time.MicroTimestamp": _TimeType(_MICROSECOND, _in_no_zone),
    "io.debezium.time.NanoTimestamp": _TimeType(1, _in_no_zone),
}
# What a converter raises for a value that does not fit its type.
_MISFITS = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError)
_JSON_STARTS = ("{", "[")
_BASE64_STARTS = ("ey", "ew", "W3")  # of an object or an array


class TimeCount(int):
    """An integer that its schema declares a time. It stays a number for a job that names it."""


class ScaledDecimal(Decimal):
    """A decimal that came with its own scale, which a job may have as a column."""


class KnownSchema(dict[str, Any]):
    """A schema that many messages share, so that it is walked once."""

    def __init__(self, schema: dict[str, Any]) -> None:
        super().__init__(schema)
        self.converters = {times: _converter(schema, times) for times in (False, True)}
        self.decimals = dict(_decimal_paths(schema))


def is_envelope(record: Any) -> bool:
    return isinstance(record, dict) and len(record) == 2 and record.keys() == {"schema", "payload"}


def unwrap(record: Any, times: bool = False) -> Any:
    """An envelope's payload, or else the record. With `times`, those become `datetime` objects.

    >>> cents = {"name": _DECIMAL, "parameters": {"scale": "2"}}
    >>> unwrap({"schema": cents, "payload": "AEdy"})
    Decimal('182.90')
    """
    if not is_envelope(record):
        return record
    schema = record["schema"]
    if isinstance(schema, KnownSchema):
        convert = schema.converters[times]
    else:
        convert = _converter(schema, times)

    payload = record["payload"]
    if convert:
        payload = _converted(convert, payload)
    inner = embedded(payload)
    return inner if inner else payload


def embedded(value: Any) -> dict[str, Any] | list[Any] | None:
    """The JSON object or array that a string or some bytes hold, as it stands or in base64."""
    if not isinstance(value, str | bytes) or len(value) > MAX_MESSAGE_VALUES:
        return None
    head = value[:16] if isinstance(value, str) else value[:16].decode("latin-1")
    with suppress(ValueError, RecursionError, msgspec.DecodeError):
        if head.startswith(_BASE64_STARTS):
            value = base64.b64decode(value, validate=True)
        elif not head.lstrip().startswith(_JSON_STARTS):
            return None
        inner = msgspec.json.decode(value)
        return inner if isinstance(inner, dict | list) else None
    return None


def decimal_of(unscaled: str | bytes, scale: int) -> Decimal:
    """`unscaled` is a signed integer, its highest byte first, or that in base64."""
    raw = base64.b64decode(unscaled, validate=True) if isinstance(unscaled, str) else unscaled
    if not isinstance(raw, bytes) or not raw:
        raise ValueError
    return Decimal(f"{int.from_bytes(raw, signed=True)}e{-int(scale)}")


def _decimal_paths(schema: Any, path: str = "") -> Iterator[tuple[str, int | None]]:
    """Each field that is a decimal, with its scale, or that holds decimals otherwise, with None."""
    if not isinstance(schema, dict) or _converter(schema, False) is None:
        return
    if schema.get("name") == _DECIMAL:
        yield path, _scale(schema)
    elif schema.get("name") != VARIABLE_DECIMAL and isinstance(schema.get("fields"), list):
        for field in _fields(schema):
            name = field["field"]
            yield from _decimal_paths(field, f"{path}.{name}" if path else name)
    elif str(schema.get("name")) not in _TIMES:
        yield path, None


def _scale(schema: dict[str, Any]) -> int | None:
    with suppress(*_MISFITS):
        return int(schema["parameters"]["scale"])
    return None


def _fields(schema: dict[str, Any]) -> list[dict[str, Any]]:
    """The schemas of those of a struct's fields that have a name."""
    fields = (field for field in schema["fields"] if isinstance(field, dict))
    return [field for field in fields if isinstance(field.get("field"), str)]


def _converted(convert: Convert, value: Any) -> Any:
    try:
        return convert(value)
    except _MISFITS:
        return value


def _converter(schema: Any, times: bool, depth: int = 0) -> Convert | None:
    """A function that gives a value its logical types. None where the schema has none."""
    if not isinstance(schema, dict) or depth > MAX_NESTING:
        return None
    name = str(schema.get("name"))
    if name == _DECIMAL:
        scale = _scale(schema)
        return None if scale is None else partial(decimal_of, scale=scale)
    if name == VARIABLE_DECIMAL:
        return _variable_decimal
    if name in _TIMES:
        return partial(_moment, _TIMES[name]) if times else _time_count

    if isinstance(schema.get("fields"), list):
        by_field = {
            field["field"]: _converter(field, times, depth + 1) for field in _fields(schema)
        }
        needed = {field: convert for field, convert in by_field.items() if convert}
        return partial(_struct, needed) if needed else None
    # An array has `items`, and a map `values`.
    convert_member = _converter(schema.get("items") or schema.get("values"), times, depth + 1)
    return partial(_collection, convert_member) if convert_member else None


def _variable_decimal(parts: dict[str, Any]) -> ScaledDecimal:
    return ScaledDecimal(decimal_of(parts["value"], parts["scale"]))


def _time_count(count: Any) -> Any:
    return TimeCount(count) if type(count) is int else count


def _moment(time_type: _TimeType, count: Any) -> Any:
    if type(count) is not int:
        return count
    microseconds = count * time_type.unit // _MICROSECOND
    return time_type.keep(_EPOCH + timedelta(microseconds=microseconds))


def _struct(fields: dict[str, Convert], struct: dict[str, Any]) -> dict[str, Any]:
    for name, convert in fields.items():
        if struct.get(name) is not None:
            struct[name] = _converted(convert, struct[name])
    return struct


def _collection(convert: Convert, values: Any) -> Any:
    if isinstance(values, list):
        return [_converted(convert, value) for value in values]
    return {name: _converted(convert, value) for name, value in values.items()}
