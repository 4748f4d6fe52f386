"""What each producer's description says of names, keys and counters."""

import pytest

from tests.telemetry.helpers import by_series, decoded, kinds, unshaped
from tests.telemetry.plant import START


def test_telegraf_names_and_counters():
    lines = [
        b"net,host=a,interface=eth0 bytes_recv=9i,speed=1000i",
        b'disk,device=vda,fstype=ext4,host=a,mode=rw,path=/srv used=5i,note="full",ok=true',
        b"diskio,host=a,name=vda reads=7i,iops_in_progress=1i",
        b"oven,host=a value=3,state=2i",
        b"weather temp=4",
    ]
    _, samples = decoded([b"%s %d" % (line, START) for line in lines], unshaped("influx"))
    assert {each[:3] for each in samples.series} == {
        ("a", "net.bytes_recv{interface=eth0}", "counter"),
        ("a", "net.speed{interface=eth0}", "gauge"),
        ("a", "disk.used{path=/srv}", "gauge"),
        ("a", "diskio.reads{name=vda}", "counter"),
        ("a", "diskio.iops_in_progress{name=vda}", "gauge"),
        ("a", "oven", "auto"),
        ("a", "oven.state", "auto"),
        ("", "weather.temp", "auto"),
    }


@pytest.mark.parametrize(
    ("tag", "key"), [("device_id", {"x", "y"}), ("device", {"a"}), ("cpu", {"a"})]
)
def test_the_devices_that_a_collector_reads_are_keys_and_its_own_parts_are_not(tag, key):
    lines = [f"m,host=a,{tag}={each} v=1.5 {START + n}".encode() for n in range(9) for each in "xy"]
    assert {each.key for each in decoded(lines, unshaped("influx"))[1].series} == key


def test_prometheus_counters_and_stale_values():
    def sample(name, value, **labels):
        labels |= {"__name__": name, "instance": "a:9100"}
        return {"timestamp": "2026-09-21T14:14:00Z", "value": value, "name": name, "labels": labels}

    records = [sample("errors_total", "0", code="500"), sample("up", "1"), sample("up", "NaN")]
    _, samples = decoded([*records, sample("job:errors_total", "+Inf"), sample("job:x_sum", "2")])
    assert kinds(samples) == {
        "errors_total{code=500}": "counter",
        "up": "auto",
        "job:x_sum": "auto",
    }
    assert (samples.records, samples.skipped, samples.rejections) == (3, 2, [])


def otlp(*metrics, **resource):
    attributes = [
        {"key": x.replace("_", "."), "value": {"stringValue": resource[x]}} for x in resource
    ]
    scoped = {"resource": {"attributes": attributes}, "scopeMetrics": [{"metrics": list(metrics)}]}
    return {"resourceMetrics": [scoped]}


def metric(name, form, point, **more):
    return {
        "name": name,
        form: {"dataPoints": [{"timeUnixNano": f"{START}000000000", **point}], **more},
    }


def test_otlp_kinds():
    delta, cumulative = {"aggregationTemporality": 1}, {"aggregationTemporality": 2}
    spread = {"count": "4", "sum": 10.0, "bucketCounts": ["1", "3"], "explicitBounds": [2]}
    port = {"attributes": [{"key": "port", "value": {"intValue": "80"}}]}
    record = otlp(
        metric("level", "gauge", {"asDouble": 1.5, **port}),
        metric("gone", "gauge", {"asDouble": 0, "flags": 1}),
        metric("sent", "sum", {"asInt": "7"}, isMonotonic=True, **cumulative),
        metric("queued", "sum", {"asInt": "8"}, **cumulative),
        metric("lately", "sum", {"asInt": "9"}, isMonotonic=True, **delta),
        metric("ever", "histogram", spread, **cumulative),
        metric("now", "exponentialHistogram", spread, **delta),
        metric("idle", "histogram", {"sum": 0}, **delta),
        host_name="a",
        os_type="linux",
    )
    _, samples = decoded([record])
    assert [(*x[:3], value) for x, value in zip(samples.series, samples.values, strict=True)] == [
        ("a", "level{port=80}", "gauge", 1.5),
        ("a", "sent", "counter", 7),
        ("a", "queued", "gauge", 8),
        ("a", "lately", "delta", 9),
        ("a", "ever.count", "counter", 4),
        ("a", "ever.mean", "mean", 10),
        ("a", "now.count", "delta", 4),
        ("a", "now.mean", "gauge", 2.5),
        ("a", "idle.count", "delta", 0),
    ]


def test_two_instances_of_a_service_never_share_a_series():
    level = metric("level", "gauge", {"asDouble": 1.5})
    records = [otlp(level, service_name="shop", service_instance_id=each) for each in "12"]
    assert set(by_series(decoded(records)[1])) == {("shop/1", "level"), ("shop/2", "level")}
    records = [otlp(level, host_name="a", service_instance_id=each) for each in "12"]
    assert len(by_series(decoded(records, first=1)[1])) == 2


@pytest.mark.parametrize(
    ("values", "kind"),
    [([90, 95], "counter"), ([None, 5], "gauge"), ([4.5, 5], "gauge"), ([0, 0], "auto")],
)
def test_collectd_sends_counters_or_their_rates(values, kind):
    common = {"host": "a", "plugin": "interface", "plugin_instance": "lo", "type": "if_octets"}
    common |= {"type_instance": "", "dstypes": ["derive"], "dsnames": ["rx"]}
    records = [[common | {"values": [x], "time": START + n}] for n, x in enumerate(values)]
    assert kinds(decoded(records)[1]) == {"interface.if_octets.rx{plugin_instance=lo}": kind}


def test_debezium_updates_of_a_table_of_current_values():
    def change(n, after):
        return {
            "op": "u" if after else "d",
            "after": after,
            "source": {"ts_ms": (START + n) * 1000},
        }

    rows = [{"id": each, "created_at": "2021-03-04T00:00:00Z", "temp": 1.5} for each in (1, 2)]
    _, samples = decoded([*(change(n, row) for n in range(30) for row in rows), change(30, None)])
    assert by_series(samples) == {
        (key, "temp"): [(START + n, 1.5) for n in range(30)] for key in "12"
    }
    assert (samples.skipped, samples.rejections) == (1, [])


def test_senml_bases():
    pack = [
        {"bn": "dev1/", "bt": START, "bv": 100, "n": "v", "v": 1},
        {"n": "v", "t": 5, "v": 2},
        {"n": "e", "s": 9},
    ]
    _, samples = decoded([pack])
    assert by_series(samples) == {
        ("dev1", "v"): [(START, 101), (START + 5, 102)],
        ("dev1", "e.sum"): [(START, 9)],
    }
    assert kinds(samples)["e.sum"] == "counter"
