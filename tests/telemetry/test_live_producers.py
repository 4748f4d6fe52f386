"""Real producers, and each shape of the plant, through a real broker."""

import random
import shutil
import subprocess

import pytest
from google.protobuf.json_format import MessageToJson
from opentelemetry.exporter.otlp.proto.common.metrics_encoder import encode_metrics
from opentelemetry.sdk.metrics import Counter, Histogram, MeterProvider
from opentelemetry.sdk.metrics.export import AggregationTemporality, InMemoryMetricReader
from opentelemetry.sdk.resources import Resource

from tests.support.cli import wait_for
from tests.telemetry import plant
from tests.telemetry.helpers import assert_is_the_plant, series_of_rows
from tests.telemetry.plant import START

ROWS = plant.readings(40)


def inspected(daemons, kafka, topic, *options):
    return daemons.run("inspect", kafka.url(topic), *options).results


@pytest.mark.parametrize("name", [*plant.SHAPES][:10])
def test_rows_of_a_topic(name, kafka, daemons):
    topic, chance = kafka.create(partitions=3), random.Random(0)
    lines = [*map(str.encode, plant.HEADS.get(name, ())), *plant.lines(plant.SHAPES[name], ROWS)]
    kafka.send(topic, lines, [str(chance.random()).encode() for _ in lines])
    assert_is_the_plant(series_of_rows(inspected(daemons, kafka, topic, "--rows")), ROWS)


_COLLECTD = """
Hostname "kiln-a"
FQDNLookup false
BaseDir "{folder}"
PIDFile "{folder}/pid"
Interval 0.1
LoadPlugin memory
LoadPlugin contextswitch
LoadPlugin write_kafka
<Plugin write_kafka>
  Property "metadata.broker.list" "{servers}"
  <Topic "{counts}">
    Format JSON
    StoreRates false
  </Topic>
  <Topic "{rates}">
    Format JSON
  </Topic>
</Plugin>
"""


def test_collectd(kafka, daemons, tmp_path):
    program = shutil.which("collectd") or shutil.which("collectd", path="/usr/sbin")
    if program is None:
        pytest.skip("collectd is not installed: apt-get install collectd-core librdkafka1")
    topics = {"counts": kafka.create(), "rates": kafka.create()}
    settings = tmp_path / "collectd.conf"
    settings.write_text(_COLLECTD.format(folder=tmp_path, servers=kafka.servers, **topics))

    def has_enough(topic):
        return sum(b"contextswitch" in each.value() for each in kafka.read(topic)) > 40

    with subprocess.Popen([program, "-f", "-C", settings]) as collectd:
        try:
            wait_for(lambda: all(map(has_enough, topics.values())))
        finally:
            collectd.terminate()
    switches = {}
    for form, topic in topics.items():
        (found,) = inspected(daemons, kafka, topic, "--json")
        columns = {each["name"]: each for each in found["columns"]}
        assert [each["key"] for each in found["keys"]] == ["kiln-a"]
        assert not found["rejected"]
        assert columns["memory.used"]["kind"] == "gauge"
        assert columns["memory.used"]["low"] > 2**20
        switches[form] = columns["contextswitch"]
    assert (switches["counts"]["kind"], switches["rates"]["kind"]) == ("counter", "gauge")
    # collectd's own rates are the peer of ours. Either topic may have a few more of them.
    assert switches["counts"]["low"] <= switches["rates"]["high"]
    assert switches["rates"]["low"] <= switches["counts"]["high"]


@pytest.mark.parametrize("form", ["protobuf", "json"])
@pytest.mark.parametrize(
    "temporality", [AggregationTemporality.CUMULATIVE, AggregationTemporality.DELTA]
)
def test_the_opentelemetry_sdk(form, temporality, kafka, daemons):
    reader = InMemoryMetricReader(dict.fromkeys((Counter, Histogram), temporality))
    provider = MeterProvider([reader], Resource.create({"host.name": "kiln-a"}))
    meter = provider.get_meter("probe")
    level, drawn = meter.create_gauge("tank.level"), meter.create_counter("tank.drawn")
    took, messages = meter.create_histogram("fill.took"), []
    for n in range(40):
        level.set(n % 5 + 0.5, {"tank": "north"})
        drawn.add(120)
        for each in (n, n + 2, n + 4):
            took.record(each)
        request = encode_metrics(reader.get_metrics_data())
        for metric in request.resource_metrics[0].scope_metrics[0].metrics:  # a minute apart
            for point in getattr(metric, metric.WhichOneof("data")).data_points:
                point.time_unix_nano = (START + 60 * n) * 10**9
        messages.append(
            request.SerializeToString() if form == "protobuf" else MessageToJson(request)
        )
    provider.shutdown()
    topic = kafka.create()
    kafka.send(topic, messages)
    rows = inspected(daemons, kafka, topic, "--rows")
    assert [row["key"] for row in rows] == ["kiln-a"] * 40
    seconds = 60 if temporality == AggregationTemporality.CUMULATIVE else 1
    for n, row in [*enumerate(rows)][1:]:
        assert {
            name.partition("{")[0]: value for name, value in row["values"].items()
        } == pytest.approx(
            {
                "tank.level": n % 5 + 0.5,
                "tank.drawn": 120 / seconds,
                "fill.took.count": 3 / seconds,
                "fill.took.mean": n + 2,
            }
        )
