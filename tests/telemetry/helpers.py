"""Settle a shape on messages and decode them, as a source would."""

import json
from datetime import datetime

from msgspec.structs import fields

from rfm_stream.blocks import SECOND, Messages
from rfm_stream.formats.options import Layout, Reading
from rfm_stream.formats.record_reader import RecordReader
from rfm_stream.formats.samples import SampleDecoder, settle_shape
from rfm_stream.reasons import Refused
from rfm_stream.shaping.options import Shaping
from tests.telemetry import plant
from tests.telemetry.strangers import STRANGERS, TABLES

RENDERINGS = plant.SHAPES | STRANGERS
HEADERS = TABLES | {name: head[-1] for name, head in plant.HEADS.items()}
_SHAPING = {each.name for each in fields(Shaping)}


def reading_of(**options):
    shaping = {name: options.pop(name) for name in list(options) if name in _SHAPING}
    return Reading(shaping=Shaping(**{"infer": True} | shaping), missing="keep", **options)


def messages_of(records, keys=None):
    values = [each if isinstance(each, bytes) else json.dumps(each).encode() for each in records]
    return Messages.of([(at, value, keys and keys[at]) for at, value in enumerate(values)])


def unshaped(format="json", header=None):
    if header is None:
        return Layout(columns=(), format=format)
    delimiter = ";" if ";" in header else ","
    return Layout(
        columns=(), format="csv", places=tuple(header.split(delimiter)), delimiter=delimiter
    )


def unshaped_for(name):
    format = "influx" if name == "telegraf.txt" else "graphite" if "graphite" in name else "json"
    return unshaped(format, HEADERS.get(name))


def settled(messages, reading, layout=None, first=None):
    layout = layout or unshaped()
    reader, sample = RecordReader(reading, layout), []
    for at in range(len(messages))[:first]:
        timestamp = None if messages.timestamps is None else messages.timestamps.item(at)
        try:
            sample += [(each, messages.key(at), timestamp) for each in reader.read(messages, at)]
        except Refused:
            continue
    records, keys, timestamps = zip(*sample, strict=True)
    return settle_shape(records, layout, reading, messages.timestamps is not None, keys, timestamps)


def decoded(records, layout=None, first=None, **options):
    """The shape that the first records settle, and the samples of all."""
    messages = records if isinstance(records, Messages) else messages_of(records)
    reading = reading_of(**options)
    layout = settled(messages, reading, layout, first)
    return layout.shape, SampleDecoder(reading, layout, compiled=False).decode(messages)


def by_series(samples):
    """{(key, column): [(seconds, value), ...]}"""
    found = {}
    for time, code, value in zip(
        *(x.tolist() for x in (samples.times, samples.codes, samples.values)), strict=True
    ):
        found.setdefault(samples.series[code][:2], []).append((time / SECOND, value))
    return found


def kinds(samples):
    return {each.column: each.kind for each in samples.series}


def assert_is_the_plant(series, rows):
    """Each host is a key with three series, under whatever names, and nothing else is one."""
    hosts = sorted({host for _, host, _ in rows})
    keys = sorted({key for key, _ in series})
    assert len(series) == 3 * len(hosts), list(series)
    assert len(keys) == len(hosts), keys
    for host, key in zip(hosts, keys, strict=True):
        assert host in key.replace("_", "-")
        for name in ("temp", "flow", "pressure"):
            (column,) = (column for own, column in series if own == key and name in column)
            found = sorted((int(time), value) for time, value in series[key, column])
            assert found == [(t, values[name]) for t, own, values in rows if own == host]


def series_of_rows(rows):
    """As `by_series`, of what `inspect --rows` prints."""
    found = {}
    for row in rows:
        time = datetime.fromisoformat(row["time"]).timestamp()
        for column, value in row["values"].items():
            if value is not None:
                found.setdefault((row["key"], column), []).append((time, value))
    return found
