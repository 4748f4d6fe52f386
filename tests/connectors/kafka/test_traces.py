"""Commands that must leave no topic or group behind, on a broker that no other test uses."""

import pytest
from confluent_kafka import Consumer, TopicPartition

from tests.support.data import rows_of
from tests.support.kafka import Kafka, name, packed
from tests.support.shared_broker import running_broker

ROWS = rows_of(count=2350)


@pytest.fixture(scope="module")
def kafka(java):
    with running_broker() as broker:
        yield Kafka(broker.servers)


def test_a_look_leaves_no_trace(kafka, daemons):
    topic = kafka.create()
    kafka.send(topic, packed(ROWS))

    def traces():
        groups = kafka.admin.list_consumer_groups().result().valid
        return set(kafka.topics()), {group.group_id for group in groups}

    before = traces()
    look = daemons.run("run", kafka.url(topic), "--until-end")
    assert "350 rows waiting" in look.log
    missing = daemons.error_of("run", kafka.url(topic), "--to", kafka.url("absent"), code=1)
    assert "no topic 'absent'" in missing
    assert "no topic 'absent'" in daemons.error_of("run", kafka.url("absent"), code=1)
    assert traces() == before


def test_another_application_of_the_same_name_is_left_alone(kafka, daemons):
    topic = kafka.create()
    kafka.send(topic, packed(ROWS))
    job, place = name("billing"), TopicPartition(topic, 0, 5)
    kafka.create(f"{job}.results")
    theirs = Consumer(kafka.config | {"group.id": job})
    theirs.commit(offsets=[place], asynchronous=False)
    before, flags = set(kafka.topics()), (kafka.url(topic), "--job", job)
    assert "group" in daemons.error_of("run", *flags, "--until-end", code=2)
    assert "has no job" in daemons.error_of("reset", *flags, "--yes", code=1)
    assert (set(kafka.topics()), theirs.committed([place])[0].offset) == (before, 5)
    theirs.close()
