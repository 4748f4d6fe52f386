"""The plant's readings in shapes that no producer's description knows, and a few that one does.

Each is rendered here from what is public of its format, with the bookkeeping that comes with it.
"""

import base64
import json
import uuid
from datetime import UTC, datetime

from tests.telemetry.plant import START, chance, historian, iso, measurements, shuffled

UNITS = {"temp": "Cel", "flow": "l/min", "pressure": "bar"}
STRANGERS = {}


def stranger(render):
    STRANGERS[render.__name__] = render
    return render


def minute(t):
    return (t - START) // 60


def serial(t, host):
    return 2 * minute(t) + (host == "kiln-b")


def fresh_id():
    return str(uuid.UUID(int=chance.getrandbits(128)))


def spelt(t, form):
    return datetime.fromtimestamp(t, UTC).strftime(form)


@stranger
def senml(t, host, values):
    entries = [{"n": name, "u": UNITS[name], "v": value} for name, value in shuffled(values)]
    yield [{"bn": f"urn:dev:{host}:", "bt": t, **entries[0]}, *entries[1:]]


@stranger
def senml_without_base(t, host, values):
    yield [{"n": f"{host}/{name}", "u": UNITS[name], "v": v, "t": t} for name, v in values.items()]


@stranger
def datadog(t, host, values):
    common = {"host": host, "tags": ["env:prod", "team:ops"], "type": "gauge", "interval": 60}
    yield {
        "series": [
            {"metric": f"plant.{name}", "points": [[t, value]], **common}
            for name, value in shuffled(values)
        ]
    }


@stranger
def datadog_v2(t, host, values):
    common = {"type": 3, "resources": [{"name": host, "type": "host"}], "tags": ["env:prod"]}
    yield {
        "series": [
            {"metric": name, "points": [{"timestamp": t, "value": value}], **common}
            for name, value in shuffled(values)
        ]
    }


@stranger
def cloudwatch(t, host, values):
    for name, value in shuffled(values):
        yield {
            "metric_stream_name": "all-metrics",
            "account_id": "1234567890",
            "region": "eu-west-1",
            "namespace": "Plant/Kilns",
            "metric_name": name,
            "dimensions": {"InstanceId": host},
            "timestamp": t * 1000,
            "value": {"max": value},
            "unit": "None",
        }


@stranger
def metricbeat(t, host, values):
    for name, fields in measurements(values).items():
        yield {
            "@timestamp": iso(t).replace("Z", f".{chance.randrange(300):03}Z"),
            "@metadata": {"beat": "metricbeat", "type": "_doc", "version": "8.11.0"},
            "agent": {"name": host, "id": "5f2c", "type": "metricbeat", "ephemeral_id": "90ab"},
            "ecs": {"version": "8.0.0"},
            "event": {"dataset": f"plant.{name}", "duration": chance.randrange(10**6)},
            "host": {"name": host, "ip": ["10.0.0.7"], "os": {"version": "12"}},
            "metricset": {"name": name, "period": 60000},
            "service": {"type": "plant"},
            "plant": {name: fields},
        }


@stranger
def vector(t, host, values):
    for name, value in shuffled(values):
        yield {
            "name": name,
            "namespace": "plant",
            "tags": {"collector": "probe", "host": host},
            "timestamp": iso(t),
            "kind": "absolute",
            "gauge": {"value": value},
        }


def _sparkplug_payload(t, values, field="value"):
    metrics = [
        {
            "name": f"Kiln/{name}",
            "alias": len(name),
            "timestamp": t * 1000,
            "dataType": "Float",
            field: value,
        }
        for name, value in shuffled(values)
    ]
    metrics.append(
        {"name": "Kiln/mode", "timestamp": t * 1000, "dataType": "String", field: "auto"}
    )
    return {"timestamp": t * 1000 + 40, "metrics": metrics, "seq": minute(t) % 256}


@stranger
def sparkplug(t, host, values):
    kind = "DDATA" if minute(t) else "DBIRTH"
    yield {"topic": f"spBv1.0/plant/{kind}/edge1/{host}", "payload": _sparkplug_payload(t, values)}


@stranger
def sparkplug_from_tahu(t, host, values):
    topic = {"namespace": "spBv1.0", "groupId": "plant", "edgeNodeId": "edge1", "deviceId": host}
    yield {"topic": topic, "payload": _sparkplug_payload(t, values, "doubleValue")}


def home_assistant(t, host, values):
    for name, value in values.items():
        yield {
            "entity_id": f"sensor.{host.replace('-', '_')}_{name}",
            "state": str(value),
            "attributes": {"unit_of_measurement": UNITS[name], "friendly_name": f"{host} {name}"},
            "last_changed": iso(t),
            "last_updated": iso(t),
            "context": {"id": fresh_id(), "parent_id": None, "user_id": None},
        }


@stranger
def things_network(t, host, values):
    heard = [
        {
            "gateway_ids": {"gateway_id": name},
            "timestamp": chance.getrandbits(32),
            "rssi": -chance.randrange(60, 110),
            "snr": chance.random(),
        }
        for name in ("roof", "gate")[: chance.randrange(1, 3)]
    ]
    yield {
        "end_device_ids": {
            "device_id": host,
            "application_ids": {"application_id": "plant"},
            "dev_eui": f"70B3D57ED005{ord(host[-1]):04X}",
        },
        "correlation_ids": [fresh_id()],
        "received_at": iso(t).replace("Z", ".123456789Z"),
        "uplink_message": {
            "f_port": 2,
            "f_cnt": minute(t),
            "frm_payload": base64.b64encode(chance.randbytes(6)).decode(),
            "decoded_payload": values,
            "rx_metadata": heard,
            "settings": {"data_rate": {"lora": {"bandwidth": 125000}}, "frequency": "868100000"},
            "consumed_airtime": "0.056576s",
        },
    }


@stranger
def chirpstack(t, host, values):
    yield {
        "deduplicationId": fresh_id(),
        "time": iso(t).replace("Z", "+00:00"),
        "deviceInfo": {"tenantName": "plant", "deviceProfileName": "kiln", "deviceName": host},
        "dr": 5,
        "fCnt": minute(t),
        "fPort": 1,
        "data": base64.b64encode(chance.randbytes(6)).decode(),
        "object": values,
        "rxInfo": [{"gatewayId": "0016c001f153a14c", "rssi": -chance.randrange(60, 110)}],
        "txInfo": {"frequency": 867100000},
    }


@stranger
def zabbix(t, host, values):
    for name, value in shuffled(values):
        yield {
            "host": {"host": host, "name": host.upper()},
            "groups": ["Kilns"],
            "item_tags": [{"tag": "component", "value": "plant"}],
            "itemid": 44000 + 10 * len(name) + ord(name[0]) + 500 * (host == "kiln-b"),
            "name": name,
            "clock": t,
            "ns": chance.randrange(10**9),
            "value": value,
            "type": 0,
        }


@stranger
def opentsdb(t, host, values):
    tags = {"host": host, "dc": "north"}
    yield [{"metric": name, "timestamp": t, "value": v, "tags": tags} for name, v in values.items()]


@stranger
def azure_iot(t, host, values):
    yield {
        "EnqueuedTimeUtc": iso(t).replace("Z", ".0310000Z"),
        "Properties": {},
        "SystemProperties": {"connectionDeviceId": host, "connectionDeviceGenerationId": "63760"},
        "Body": base64.b64encode(json.dumps({"messageId": minute(t), **values}).encode()).decode(),
    }


@stranger
def opc_ua_pubsub(t, host, values):
    payload = {name: {"Value": v, "SourceTimestamp": iso(t)} for name, v in values.items()}
    message = {"DataSetWriterId": 7, "SequenceNumber": minute(t), "Timestamp": iso(t)}
    message |= {"MetaDataVersion": {"MajorVersion": 1, "MinorVersion": 4}, "Payload": payload}
    yield {
        "MessageId": fresh_id(),
        "MessageType": "ua-data",
        "PublisherId": host,
        "Messages": [message],
    }


@stranger
def opc_publisher(t, host, values):
    yield [
        {
            "NodeId": f"ns=2;s={name}",
            "ApplicationUri": f"urn:{host}",
            "DisplayName": name,
            "Value": {"Value": value, "SourceTimestamp": iso(t)},
        }
        for name, value in shuffled(values)
    ]


@stranger
def victoria_metrics(t, host, values):
    for name, value in values.items():
        labels = {"__name__": name, "instance": host, "job": "plant"}
        yield {"metric": labels, "values": [value], "timestamps": [t * 1000]}


@stranger
def prometheus_answer(t, host, values):
    result = [
        {"metric": {"__name__": name, "instance": host}, "value": [t, str(value)]}
        for name, value in values.items()
    ]
    yield {"status": "success", "data": {"resultType": "vector", "result": result}}


@stranger
def influx_answer(t, host, values):
    table = {"columns": ["time", *values], "values": [[iso(t), *values.values()]]}
    yield {"results": [{"series": [{"name": "plant", "tags": {"host": host}, **table}]}]}


@stranger
def mqtt_topics(t, host, values):
    for name, value in values.items():
        yield {"topic": f"plant/{host}/{name}", "payload": str(value), "qos": 0, "ts": t * 1000}


@stranger
def mqtt_topics_by_part(t, host, values):
    for name, fields in measurements(values).items():
        yield {"topic": f"plant/{host}/{name}", "payload": fields, "ts": t * 1000}


@stranger
def new_relic(t, host, values):
    metrics = [{"name": name, "type": "gauge", "value": value} for name, value in shuffled(values)]
    common = {"timestamp": t * 1000, "interval.ms": 60000, "attributes": {"host.name": host}}
    yield [{"common": common, "metrics": metrics}]


@stranger
def splunk(t, host, values):
    fields = {f"metric_name:{name}": value for name, value in values.items()}
    yield {"time": t + 0.0, "event": "metric", "source": "probe", "host": host, "fields": fields}


@stranger
def sitewise(t, host, values):
    for name, value in values.items():
        point = {"timestamp": {"timeInSeconds": t, "offsetInNanos": 0}, "quality": "GOOD"}
        payload = {
            "assetId": host,
            "propertyId": name,
            "values": [point | {"value": {"doubleValue": value}}],
        }
        yield {"type": "PropertyValueUpdate", "payload": payload}


@stranger
def netdata(t, host, values):
    for name, value in values.items():
        yield {
            "prefix": "netdata",
            "hostname": host,
            "chart_id": "plant.kiln",
            "chart_type": "plant",
            "units": UNITS[name],
            "id": name,
            "name": name,
            "value": value,
            "timestamp": t,
        }


@stranger
def edgex(t, host, values):
    readings = [
        {
            "id": fresh_id(),
            "origin": t * 10**9,
            "deviceName": host,
            "resourceName": name,
            "valueType": "Float64",
            "value": f"{value:e}",
        }
        for name, value in shuffled(values)
    ]
    yield {
        "apiVersion": "v3",
        "id": fresh_id(),
        "deviceName": host,
        "origin": t * 10**9,
        "readings": readings,
    }


@stranger
def cumulocity(t, host, values):
    series = {name: {"value": value, "unit": UNITS[name]} for name, value in values.items()}
    yield {
        "id": str(9000 + serial(t, host)),
        "time": iso(t),
        "source": {"id": host},
        "type": "c8y_Kiln",
        "c8y_Kiln": series,
    }


@stranger
def thingsboard(t, host, values):
    yield {"deviceName": host, "telemetry": [{"ts": t * 1000, "values": values}]}


@stranger
def names_beside_values(t, host, values):
    names, numbers = zip(*shuffled(values), strict=True)
    yield {"machine": host, "ts": t, "names": names, "values": numbers}


@stranger
def sensors_of_a_device(t, host, values):
    readings = [{"sensor": name, "reading": value, "ok": True} for name, value in shuffled(values)]
    yield {"device": {"id": host, "fw": "1.4.2"}, "sent": t, "msg_no": minute(t), "data": readings}


@stranger
def foreign_wide(t, host, values):
    state = chance.choice(["läuft", "läuft", "wartet"])
    yield {
        "zp": t * 1000 + chance.randrange(900),
        "ofen": host,
        "zustand": state,
        "lfd": minute(t),
        **values,
    }


@stranger
def foreign_long(t, host, values):
    for name, value in values.items():
        yield {"größe": name, "anlage": host, "zeitpunkt": iso(t), "betrag": value}


@stranger
def with_clocks_and_ids(t, host, values):
    yield {
        "event_id": fresh_id(),
        "installed": "2021-03-04",
        "ingested_at": iso(t + 7),
        "measured_at": iso(t),
        "stored": t * 1000 + 9000 + chance.randrange(99),
        "offset": 7000 + serial(t, host),
        "status": "ok" if minute(t) % 50 > 4 else "warn",
        "asset_tag": host,
        **values,
    }


@stranger
def a_field_for_each_device(t, host, values):
    yield {"ts": t, "devices": {host: values}}


@stranger
def thingsboard_gateway(t, host, values):
    yield {host: [{"ts": t * 1000, "values": values}]}


@stranger
def arrays_by_time(t, host, values):
    yield {"unit_id": host, "time": [iso(t)], "data": {name: [v] for name, v in values.items()}}


@stranger
def device_shadow(t, host, values):
    stamps = {"reported": {name: {"timestamp": t} for name in values}}
    state = {"state": {"reported": values}, "metadata": stamps, "version": 40 + minute(t)}
    yield state | {"timestamp": t, "thingName": host}


@stranger
def mongo_time_series(t, host, values):
    head = {"_id": {"$oid": fresh_id()}, "ts": {"$date": t * 1000}}
    yield head | {"metadata": {"sensorId": host, "type": "kiln"}, **values}


@stranger
def sensu(t, host, values):
    points = [{"name": name, "value": value, "timestamp": t} for name, value in shuffled(values)]
    yield {"entity": {"metadata": {"name": host}}, "metrics": {"points": points}}


@stranger
def cloud_monitoring(t, host, values):
    for name, value in shuffled(values):
        span = {"startTime": iso(t - 60), "endTime": iso(t)}
        yield {
            "metric": {"type": f"custom/{name}"},
            "resource": {"labels": {"instance_id": host, "zone": "a"}},
            "points": [{"interval": span, "value": {"doubleValue": value}}],
        }


@stranger
def cloud_event(t, host, values):
    head = {"specversion": "1.0", "type": "reading", "source": f"/plant/{host}", "id": fresh_id()}
    yield head | {"time": iso(t), "data": values}


@stranger
def change_log(t, host, values):
    head = {"op_type": "I", "op_ts": iso(t), "current_ts": iso(t + 3)}
    yield head | {"pos": f"{serial(t, host) * 211:020}", "after": {"HOST": host, **values}}


@stranger
def gnmi(t, host, values):
    updates = [{"Path": name, "values": {name: value}} for name, value in shuffled(values)]
    yield {"source": f"{host}:57400", "timestamp": t * 10**9, "updates": updates}


@stranger
def graphite(t, host, values):
    for name, value in values.items():
        yield f"servers.{host}.plant.{name} {value} {t}"


@stranger
def graphite_with_tags(t, host, values):
    for name, value in values.items():
        yield f"plant.{name};host={host};dc=north {value} {t}"


@stranger
def telegraf_batch(t, host, values):
    parts = measurements(values).items()
    common = {"tags": {"host": host}, "timestamp": t * 1000}
    yield {"metrics": [{"fields": fields, "name": name, **common} for name, fields in parts]}


TABLES = {}


def table(header):
    def add(render):
        TABLES[render.__name__] = header
        return stranger(render)

    return add


@table(",Date,Time,Station,temp,flow,pressure")
def wide_with_date_and_time(t, host, values):
    cells = serial(t, host), spelt(t, "%d/%m/%Y,%H:%M:%S"), host, *values.values()
    yield ",".join(map(str, cells))


@table("Zeit;Anlage;temp;flow;pressure")
def wide_from_a_spreadsheet(t, host, values):
    numbers = ";".join(map(str, [25569 + t / 86400, "@", *values.values()]))
    yield numbers.replace(".", ",").replace("@", host)


@table("year,month,day,hour,minute,site,temp,flow,pressure")
def wide_with_a_calendar(t, host, values):
    yield ",".join(map(str, [spelt(t, "%Y,%m,%d,%H,%M"), host, *values.values()]))


@table("ts,device_id,metric,value,unit")
def long_table(t, host, values):
    for name, value in shuffled(values):
        yield f"{t},{host},{name},{value},{UNITS[name]}"


@table("Tag,Time,Value,Status")
def long_with_paths(t, host, values):
    for name, value in values.items():
        yield f"{host}.{name},{spelt(t, '%d-%b-%y %H:%M:%S')},{value},Good"


@table("x1,x2,x3,x4,x5")
def long_without_a_header(t, host, values):
    yield from historian(t, host, values)


@table("VarName;TimeString;VarValue;Validity")
def long_with_underscores(t, host, values):
    for name, value in values.items():
        number = str(value).replace(".", ",")
        yield f'"{host}_{name}";"{spelt(t, "%d.%m.%Y %H:%M:%S")}";{number};1'


@table("a,b,c,d")
def long_without_words(t, host, values):
    for name, value in values.items():
        yield f"{iso(t)},{name},{host},{value}"
