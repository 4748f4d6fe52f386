"""One invented plant, written in the record shapes of common producers.

Two hosts report temp, flow and pressure each minute. From minute 1,700 to 1,719 kiln-a's temp is
15 standard deviations high. Every shape holds the same readings, and so must give the same rows.
"""

import base64
import json
import random
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Any

START, MINUTES, FAULT = 1_790_000_040, 2000, range(1700, 1720)
Reading = tuple[int, str, dict[str, float]]  # Unix time, host, values
chance = random.Random(0)


def readings(minutes: int = MINUTES, seed: int = 1) -> list[Reading]:
    noise, rows = random.Random(seed), []
    for minute in range(minutes):
        for host, temp in (("kiln-a", 180), ("kiln-b", 230)):
            load = noise.gauss(0, 1)
            values = {
                "temp": noise.gauss(temp + 30 * (host == "kiln-a" and minute in FAULT), 2),
                "flow": 120 + 5 * load,
                "pressure": noise.gauss(40 + 2 * load, 0.3),
            }
            rows.append((START + 60 * minute, host, {k: round(v, 2) for k, v in values.items()}))
    return rows


def iso(time: int) -> str:
    return datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def shuffled(values: dict[str, float]) -> list[tuple[str, float]]:
    return chance.sample(list(values.items()), len(values))


def measurements(values: dict[str, float]) -> dict[str, dict[str, float]]:
    return {
        "oven": {"temp": values["temp"]},
        "pump": dict(shuffled({k: values[k] for k in ("flow", "pressure")})),
    }


def flat(t: int, host: str, values: dict[str, float]) -> Iterator[Any]:
    """Milliseconds with jitter, and a message counter, beside the values."""
    yield {
        "deviceId": host,
        "timestamp": t * 1000 + chance.randrange(400),
        "seq": (t - START) // 60,
        **values,
    }


def telegraf_lines(t: int, host: str, values: dict[str, float]) -> Iterator[Any]:
    for name, fields in measurements(values).items():
        listed = ",".join(f"{k}={v}" for k, v in fields.items())
        yield rf'{name},host={host},site=north\ hall {listed},mode="auto, low" {t}000000000'


def telegraf_json(t: int, host: str, values: dict[str, float]) -> Iterator[Any]:
    for name, fields in measurements(values).items():
        yield {"fields": fields, "name": name, "tags": {"host": host}, "timestamp": t}


def prometheus_adapter(t: int, host: str, values: dict[str, float]) -> Iterator[Any]:
    for name, value in shuffled(values):
        labels = {"__name__": f"plant_{name}", "instance": f"{host}:9100", "job": "plant"}
        yield {"labels": labels, "name": f"plant_{name}", "timestamp": iso(t), "value": str(value)}


def otlp_json(t: int, host: str, values: dict[str, float]) -> Iterator[Any]:
    metrics = [
        {
            "name": f"plant.{name}",
            "gauge": {"dataPoints": [{"timeUnixNano": f"{t}000000000", "asDouble": value}]},
        }
        for name, value in shuffled(values)
    ]
    resource = {"attributes": [{"key": "host.name", "value": {"stringValue": host}}]}
    yield {
        "resourceMetrics": [
            {
                "resource": resource,
                "scopeMetrics": [{"scope": {"name": "probe"}, "metrics": metrics}],
            }
        ]
    }


def collectd(t: int, host: str, values: dict[str, float]) -> Iterator[Any]:
    for plugin, fields in measurements(values).items():
        names = sorted(fields)
        yield [
            {
                "values": [fields[name] for name in names],
                "dstypes": ["gauge"] * len(names),
                "dsnames": names,
                "time": t + 0.25,
                "interval": 60.0,
                "host": host,
                "plugin": plugin,
                "plugin_instance": "",
                "type": plugin,
                "type_instance": "",
            }
        ]


def debezium(t: int, host: str, values: dict[str, float]) -> Iterator[Any]:
    """`temp` is a NUMERIC(8,2), which arrives as base64."""
    serial = (t - START) // 30 + (host == "kiln-b")
    temp = base64.b64encode(round(values["temp"] * 100).to_bytes(3, "big", signed=True)).decode()
    row = {"id": serial + 1, "host": host, "taken_at": iso(t), **values, "temp": temp}
    columns = [
        {"type": "int32", "field": "id"},
        {"type": "string", "field": "host"},
        {"type": "string", "name": "io.debezium.time.ZonedTimestamp", "field": "taken_at"},
        {
            "type": "bytes",
            "name": "org.apache.kafka.connect.data.Decimal",
            "parameters": {"scale": "2"},
            "field": "temp",
        },
        {"type": "double", "field": "flow"},
        {"type": "double", "field": "pressure"},
    ]
    source = {
        "connector": "postgresql",
        "ts_ms": t * 1000,
        "table": "readings",
        "lsn": 24_000_000 + 216 * serial,
    }
    yield {
        "schema": {
            "type": "struct",
            "fields": [{"type": "struct", "fields": columns, "field": "after"}],
        },
        "payload": {
            "before": None,
            "after": row,
            "source": source,
            "op": "c",
            "ts_ms": t * 1000 + 120,
        },
    }


def tag_array(t: int, host: str, values: dict[str, float]) -> Iterator[Any]:
    """As Kepware and other gateways send it: named values in no fixed order."""
    yield {
        "gateway": host,
        "timestamp": t * 1000,
        "values": [
            {"id": f"PLC.{name}", "v": value, "q": True, "t": t * 1000}
            for name, value in shuffled(values)
        ],
    }


def mqtt_bridge(t: int, host: str, values: dict[str, float]) -> Iterator[Any]:
    """The device's JSON is a string inside the bridge's."""
    yield {
        "topic": f"plant/{host}",
        "clientid": host,
        "qos": 1,
        "timestamp": t * 1000,
        "payload": json.dumps(values),
    }


def historian(t: int, host: str, values: dict[str, float]) -> Iterator[Any]:
    for name, value in values.items():
        yield f"{host},{name},{iso(t)[:-1].replace('T', ' ')},{value},192"


def influx_export(t: int, host: str, values: dict[str, float]) -> Iterator[Any]:
    for table, (name, value) in enumerate(values.items(), 3 * (host == "kiln-b")):
        span = f"{iso(START)},{iso(START + 60 * MINUTES)}"
        yield f",,{table},{span},{iso(t)},{value},{name},plant,{host}"


SHAPES: dict[str, Callable[..., Iterator[Any]]] = {
    "flat.jsonl": flat,
    "telegraf.txt": telegraf_lines,
    "telegraf.jsonl": telegraf_json,
    "prometheus_adapter.jsonl": prometheus_adapter,
    "otlp.jsonl": otlp_json,
    "collectd.jsonl": collectd,
    "debezium.jsonl": debezium,
    "tag_array.jsonl": tag_array,
    "mqtt_bridge.jsonl": mqtt_bridge,
    "historian.csv": historian,
    "influx_export.csv": influx_export,
}
HEADS = {
    "historian.csv": ["Unit,TagName,Timestamp,Value,Quality"],
    "influx_export.csv": [
        "#group,false,false,true,true,false,false,true,true,true",
        "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,double,string,string,string",
        "#default,_result,,,,,,,,",
        ",result,table,_start,_stop,_time,_value,_field,_measurement,host",
    ],
}


def lines(shape, rows):
    """A message for each record."""
    records = [record for row in rows for record in shape(*row)]
    texts = [r if isinstance(r, str) else json.dumps(r, separators=(",", ":")) for r in records]
    if shape is influx_export:  # one series after another, not in the order of time
        texts.sort(key=lambda line: line.split(",")[2])
    return [text.encode() for text in texts]


def write(folder, name, rows):
    head = [line.encode() for line in HEADS.get(name, [])]
    (folder / name).write_bytes(b"\n".join([*head, *lines(SHAPES[name], rows), b""]))
    return folder / name
