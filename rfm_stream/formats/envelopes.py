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
from typing import Any

import msgspec

from rfm_stream.reasons import MAX_MESSAGE_VALUES, MAX_NESTING

Convert = Callable[[Any], Any]

_DECIMAL = "org.apache.kafka.connect.data.Decimal"
VARIABLE_DECIMAL = "io.debezium.data.VariableScaleDecimal"
_EPOCH = datetime(1970, 1, 1)
_DAY = 86_400 * 10**9
# Nanoseconds in a type's unit, and what to keep of that moment. Debezium's times name no zone.
_TIMES: dict[str, tuple[int, Convert]] = {
    "org.apache.kafka.connect.data.Date": (_DAY, datetime.date),
    "org.apache.kafka.connect.data.Time": (10**6, datetime.time),
    "org.apache.kafka.connect.data.Timestamp": (10**6, lambda moment: moment.replace(tzinfo=UTC)),
    "io.debezium.time.Date": (_DAY, datetime.date),
    "io.debezium.time.Time": (10**6, datetime.time),
    "io.debezium.time.MicroTime": (10**3, datetime.time),
    "io.debezium.time.NanoTime": (1, datetime.time),
    "io.debezium.time.Timestamp": (10**6, datetime.replace),
    "io.debezium.time.MicroTimestamp": (10**3, datetime.replace),
    "io.debezium.time.NanoTimestamp": (1, datetime.replace),
}
_MISFITS = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError)
# An object's first two bytes as they stand, and in base64.
_JSON_STARTS, _BASE64_STARTS = ("{", "["), ("ey", "ew", "W3")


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
    schema, payload = record["schema"], record["payload"]
    is_known = isinstance(schema, KnownSchema)
    if convert := schema.converters[times] if is_known else _converter(schema, times):
        payload = _converted(convert, payload)
    return embedded(payload) or payload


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
            yield from _decimal_paths(field, f"{path}.{field['field']}" if path else field["field"])
    elif str(schema.get("name")) not in _TIMES:
        yield path, None


def _scale(schema: dict[str, Any]) -> int | None:
    with suppress(*_MISFITS):
        return int(schema["parameters"]["scale"])
    return None


def _fields(schema: dict[str, Any]) -> list[dict[str, Any]]:
    fields = (each for each in schema["fields"] if isinstance(each, dict))
    return [each for each in fields if isinstance(each.get("field"), str)]


def _converted(convert: Convert, value: Any) -> Any:
    try:
        return convert(value)
    except _MISFITS:
        return value


def _converter(schema: Any, times: bool, depth: int = 0) -> Convert | None:
    """None where the schema has no logical type."""
    if not isinstance(schema, dict) or depth > MAX_NESTING:
        return None
    name = str(schema.get("name"))
    if name == _DECIMAL:
        scale = _scale(schema)
        return None if scale is None else partial(decimal_of, scale=scale)
    if name == VARIABLE_DECIMAL:
        return lambda parts: ScaledDecimal(decimal_of(parts["value"], parts["scale"]))
    if name in _TIMES:
        return partial(_moment, *_TIMES[name]) if times else _time_count
    if isinstance(schema.get("fields"), list):
        found = {each["field"]: _converter(each, times, depth + 1) for each in _fields(schema)}
        fields = {field: convert for field, convert in found.items() if convert}
        return partial(_struct, fields) if fields else None
    inner = _converter(schema.get("items") or schema.get("values"), times, depth + 1)
    return inner and partial(_each, inner)


def _time_count(count: Any) -> Any:
    return TimeCount(count) if type(count) is int else count


def _moment(unit: int, keep: Convert, count: Any) -> Any:
    is_count = type(count) is int
    return keep(_EPOCH + timedelta(microseconds=count * unit // 1000)) if is_count else count


def _struct(fields: dict[str, Convert], struct: dict[str, Any]) -> dict[str, Any]:
    for name, convert in fields.items():
        if struct.get(name) is not None:
            struct[name] = _converted(convert, struct[name])
    return struct


def _each(convert: Convert, values: Any) -> Any:
    if isinstance(values, list):
        return [_converted(convert, value) for value in values]
    return {name: _converted(convert, value) for name, value in values.items()}
