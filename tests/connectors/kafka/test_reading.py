"""A topic as a source and a sink, on the real broker."""

import base64
import json
import shutil
import signal
import subprocess

import numpy as np
import pytest

from tests.support import faults
from tests.support.cli import write_csv
from tests.support.data import TASKS, expected, numbers, rows_of
from tests.support.kafka import name, packed
from tools.broker import QUICK_JAVA, class_path, free_port

ROWS = rows_of(count=2350)


@pytest.mark.parametrize("task", TASKS)
def test_library_file_and_topic_agree_bit_for_bit(task, kafka, daemons, tmp_path):
    model, settings, flags = TASKS[task]
    rows, topic = rows_of(model, 6100, bursts=0.1, burst_length=200), kafka.create()
    kafka.send(topic, packed(rows))
    flags = ["--task", task, *flags, "--window", 200, "--store", 20, "--until-end"]
    want = expected(rows, 200, 20, settings)
    for source, more in (
        (write_csv(tmp_path / "rows.csv", rows), ["--workers", 1]),
        (tmp_path / "rows.csv", ["--workers", 5]),
        (kafka.url(topic), ["--workers", 3]),
        (kafka.url(topic), ["--workers", 2, "--job", name("job")]),
    ):
        (result,) = daemons.run("run", source, *flags, *more).results
        assert numbers(result) == want


@pytest.mark.parametrize("codec", ["gzip", "snappy", "lz4", "zstd"])
def test_librdkafka_codecs(codec, kafka, daemons):
    topic = kafka.create()
    kafka.send(topic, [json.dumps(row) for row in ROWS.round(1).tolist()], compression_type=codec)
    (result,) = daemons.run("run", kafka.url(topic), "--until-end").results
    assert numbers(result) == expected(ROWS.round(1), 1000)


def test_java_client_in_every_codec(kafka, daemons):
    if not shutil.which("javac"):
        pytest.skip("needs a JDK: apt-get install default-jdk-headless")
    topic = kafka.create()
    lines = "".join(json.dumps(row) + "\n" for row in ROWS.tolist())
    program = __file__.replace("test_reading.py", "Produce.java")
    command = ["java", *QUICK_JAVA, "-cp", class_path(), program, kafka.servers, topic]
    subprocess.run(command, input=lines.encode(), check=True, capture_output=True)
    (result,) = daemons.run("run", kafka.url(topic), "--until-end").results
    assert numbers(result) == expected(ROWS, 1000)


def test_a_record_a_batch(kafka, daemons):
    topic = kafka.create()
    kafka.send(topic, packed(ROWS[:600]), linger_ms=0, batch_num_messages=1)
    (result,) = daemons.run("run", kafka.url(topic), "--until-end", "--window", 100).results
    assert numbers(result) == expected(ROWS[:600], 100)


@pytest.mark.parametrize("prepare", [None, faults.hide_the_seam])
def test_aborted_rows_are_not_counted_and_a_last_marker_ends(prepare, kafka, daemons):
    topic, job = kafka.create(), name("job")
    first, second = (kafka.producer(transactional_id=name("writer")) for _ in range(2))
    for writer in (first, second):
        writer.init_transactions()
    for part in np.array_split(ROWS, 5):
        first.begin_transaction()
        second.begin_transaction()
        kafka.send(topic, packed(part + 50), producer=second)
        kafka.send(topic, packed(part), producer=first)
        kafka.send(topic, packed(part + 50), producer=second)
        first.commit_transaction()
        second.abort_transaction()
    for more in ([], ["--job", job], ["--job", job]):
        run = daemons.run("run", kafka.url(topic), "--until-end", *more, prepare=prepare)
        assert [numbers(result) for result in run.results] == [expected(ROWS, 1000)]
        assert ("more slowly" in run.log) == bool(prepare)
    (status,) = daemons.run("status", kafka.url(topic), "--job", job).results
    assert (status["lag"], status["records"], status["waiting"]) == (0, len(ROWS), 350)


def test_bad_records_become_dead_letters_and_tombstones_are_counted(kafka, daemons):
    topic, job, values = kafka.create(), name("job"), packed(ROWS)
    bad = {0: b"\xc1 broken", 700: b"\x92\x01\x02", 701: b"", 2000: b"\x01" * 900_000}
    for offset, value in (bad | {2100: None}).items():
        values.insert(offset, value)
    kafka.send(topic, values)
    run = daemons.run("run", kafka.url(topic), "--until-end", "--job", job)
    assert numbers(run.results[0]) == expected(ROWS, 1000)
    assert "offset 700 of partition 0 (wrong_length)" in run.log
    assert "1 tombstone skipped" in run.log
    letters = kafka.documents(f"{job}.dead-letters")
    original = {
        each["position"]: base64.b64decode(each["base64"])
        if "base64" in each
        else each["text"].encode()
        for each in letters
    }
    assert original == bad


def test_a_dead_letter_too_large_for_its_topic_is_cut(kafka, daemons):
    topic, letters = kafka.create(), kafka.create(max_message_bytes=100_000)
    kafka.send(topic, [*packed(ROWS), b"\xc1" * 500_000])
    flags = "--until-end", "--job", name("job"), "--dead-letters", kafka.url(letters)
    daemons.run("run", kafka.url(topic), *flags)
    (letter,) = kafka.documents(letters)
    assert (letter["position"], letter["truncated_from"]) == (len(ROWS), 500_000)


def test_nothing_new_prints_the_stored_result_and_sends_no_duplicate(kafka, daemons):
    topic, job, sink = kafka.create(), name("job"), name("sink")
    kafka.send(topic, packed(ROWS))
    command = "run", kafka.url(topic), "--until-end", "--job", job
    for _ in range(2):
        daemons.run(*command, "--to", kafka.url(sink))
    published = kafka.documents(f"{job}.results")
    assert kafka.documents(sink) == daemons.run(*command).results == published[-1:]
    daemons.run(*command, "--to", kafka.url(f"{job}.results"))
    assert kafka.documents(f"{job}.results") == published


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_live_job_waits_for_data_and_stops_cleanly(number, kafka, daemons):
    topic, job = kafka.create(), name("job")
    command = "run", kafka.url(topic), "--job", job, "--window", 100, "--each"
    first = daemons.start(*command)
    kafka.send(topic, packed(ROWS[:1050]))
    first.wait_for(lambda: len(first.results) == 10)
    first.stop(number)
    kafka.send(topic, packed(ROWS[1050:]))
    second = daemons.run(*command, "--until-end")
    assert [each["sequence"] for each in first.results + second.results] == [*range(1, 24)]
    assert numbers(second.results[-1]) == expected(ROWS, 100)


def test_from_latest_skips_the_past_but_not_what_came_during_a_stop(kafka, daemons):
    topic, job = kafka.create(), name("job")
    kafka.send(topic, packed(ROWS + 9))
    command = "run", kafka.url(topic), "--job", job, "--from", "latest", "--until-end"
    assert daemons.run(*command).results == []
    kafka.send(topic, packed(ROWS))
    assert numbers(daemons.run(*command).results[0]) == expected(ROWS, 1000)


def test_rows_short_of_a_window_on_each_partition_still_give_a_result(kafka, daemons):
    topic = kafka.create(partitions=3)
    for partition, part in enumerate(np.array_split(ROWS, 3)):
        kafka.send(topic, packed(part), partition=partition)
    (result,) = daemons.run("run", kafka.url(topic), "--until-end").results
    assert numbers(result) == expected(ROWS, 1000)


def test_a_topic_with_state_in_a_file(kafka, daemons, tmp_path):
    topic = kafka.create()
    for part in np.array_split(ROWS, 2):
        kafka.send(topic, packed(part))
        run = daemons.run("run", kafka.url(topic), "--until-end", "--state", tmp_path / "state")
    assert numbers(run.results[0]) == expected(ROWS, 1000)


def test_empty_and_unreadable_topics_say_so(kafka, daemons):
    topic = kafka.create()
    assert "has no records" in daemons.run("run", kafka.url(topic), "--until-end").log
    kafka.send(topic, [b"hello"] * 500)
    assert "no record of topic" in daemons.error_of("run", kafka.url(topic), "--until-end", code=1)
    kafka.send(topic, packed(ROWS))
    run = daemons.run("run", kafka.url(topic), "--until-end")
    assert numbers(run.results[0]) == expected(ROWS, 1000)
    assert "500 rejected" in run.log


def test_simulate_and_score_work_on_topics(kafka, daemons, tmp_path):
    url, model = kafka.url(name("simulated")), tmp_path / "model.json"
    daemons.run("simulate", "--to", url, "--rows", 6000, "--keys", 3, "--to-format", "msgpack")
    daemons.run("run", url, "--until-end", "--key", "@key", "--to", model)
    lines = daemons.run("score", url, "--until-end", "--key", "sensor", "--model", model).results
    assert [line["position"] for line in lines] == [*range(6000)]
    assert np.mean([line["outlier"] for line in lines]) == pytest.approx(0.2, abs=0.02)


def test_wrong_addresses_get_one_line(daemons):
    closed = f"kafka://127.0.0.1:{free_port()}/topic"
    assert "Connection refused" in daemons.error_of("run", closed, code=1)
    assert "names no topic" in daemons.error_of("run", "kafka://127.0.0.1:1", code=2)
    assert "--job is named" in daemons.error_of("run", closed, "--job", "a b", code=2)
    assert "hunter2" not in daemons.error_of("run", "kafka://me:hunter2@127.0.0.1:1/t", code=2)
