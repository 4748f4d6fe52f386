"""What a shaped job asks of Kafka: timestamps, headers, its own topics, and who has caught up."""

import json
from contextlib import closing

import pytest

from rfm_connectors.kafka.connector import KafkaConnector
from rfm_stream.engine.protocols import Assigned, Rows
from rfm_stream.engine.status import Status
from rfm_stream.formats.output.encoding import MessageBatch
from rfm_stream.settings import Settings
from tests.support import faults
from tests.support.cli import wait_for
from tests.support.data import rows_of
from tests.support.kafka import name, packed

START = 1_790_000_000_000


def send_timed(kafka, topic):
    producer = kafka.producer()
    for tick, row in enumerate(rows_of(count=300).tolist()):
        value = json.dumps({"load": row[0], "heat": row[1]})
        producer.produce(topic, value, "kiln", timestamp=START + 10_000 * tick)
    assert producer.flush(120) == 0


@pytest.mark.parametrize("prepare", [None, faults.hide_the_seam])
def test_a_messages_timestamp_is_its_time(prepare, kafka, daemons):
    topic = kafka.create(retention_ms=-1)
    send_timed(kafka, topic)
    flags = "--time", "@timestamp", "--every", "20s", "--window", 50, "--until-end"
    (result,) = daemons.run("run", kafka.url(topic), *flags, prepare=prepare).results
    assert result["sequence"] == 3


def test_status_and_reset_find_the_topics_of_a_watch(kafka, daemons):
    topic, job = kafka.create(retention_ms=-1), name("job")
    send_timed(kafka, topic)
    flags = kafka.url(topic), "--job", job

    def made():
        return {each.removeprefix(f"{job}.") for each in kafka.topics() if each.startswith(job)}

    daemons.run("watch", *flags, "--until-end")
    assert "stored state was made with" in daemons.error_of("run", *flags, "--until-end", code=2)
    assert made() == {"state", "samples", "results", "incidents", "situations", "dead-letters"}
    assert kafka.partitions(f"{job}.samples") == 6
    (status,) = daemons.run("status", *flags).results
    assert (status["records"], status["lag"]) == (300, 0)
    daemons.run("reset", *flags, "--yes")
    assert made() == {"incidents", "situations", "dead-letters"}


def test_a_job_may_read_a_topic_that_is_named_like_a_relay(kafka, daemons):
    job = name("plant")
    topic = kafka.create(f"{job}.samples")
    kafka.send(topic, packed(rows_of(count=1000)))
    daemons.run("run", kafka.url(topic), "--job", job, "--until-end")
    daemons.run("reset", kafka.url(topic), "--job", job, "--yes")
    assert len(kafka.read(topic)) == 1000


def test_a_held_partition_delivers_nothing_and_has_not_caught_up(kafka):
    url, rows = kafka.url(kafka.create(partitions=2)), packed(rows_of(count=300))
    read = {"input/0": 0, "input/1": 0}
    with closing(KafkaConnector(Settings(), Status())) as connector:
        with closing(connector.sink(url)) as sink:
            sink.write(
                [
                    MessageBatch(None, row, [len(row)], partition=at // 200)
                    for at, row in enumerate(rows)
                ]
            )
        with closing(connector.source(url)) as source:
            source.start(wait_for(lambda: source.choose_layout(None)), source.describe())

            def caught_up():
                for event in source.poll(0.05, paused=False):
                    for partition in event.partitions if isinstance(event, Assigned) else ():
                        source.seek(partition, None)
                    if isinstance(event, Rows):
                        read[event.partition] += len(event.block.rows)
                return set(source.caught_up())

            source.hold(["input/1"])
            assert wait_for(caught_up) == {"input/0"}
            assert (source.inputs(), read) == (2, {"input/0": 200, "input/1": 0})
            source.hold([])
            wait_for(lambda: len(caught_up()) == 2)
            assert read == {"input/0": 200, "input/1": 100}
