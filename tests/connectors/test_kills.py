"""Kill a run at random moments: not a bit of its result may change."""

import random
import signal
import time
from dataclasses import replace

import numpy as np
import pytest

from tests.support.cli import write_csv
from tests.support.data import TASKS, expected, numbers, rows_of
from tests.support.kafka import impatient, name, packed

KILLS = 30
# With missing cells and a probe that is out for longer than the store lasts, and fewer kills.
GAPPED = {"cellwise": "scatter", "gapped clusters": "clusters"}


def setting(case):
    task = GAPPED.get(case, case)
    model, settings, flags = TASKS[task]
    rows = rows_of(model, 100 * 730, bursts=0.1, burst_length=200)
    flags = ["--task", task, *flags, "--window", 200, "--store", 25, "--interval", 0.005]
    if case in GAPPED:
        gaps = np.random.default_rng(0).random(rows.shape) < 0.15
        gaps[1500:7000, 1], gaps[:, 0] = True, False
        rows, settings = np.where(gaps, np.nan, rows), replace(settings, missing="keep")
        flags += ["--missing", "keep"]
    if case == "cellwise":
        flags, settings = [*flags, "--estimator", case], replace(settings, estimator=case)
    return rows, flags, settings, 10 if case in GAPPED else KILLS


def _is_beyond(daemon, sequences):
    return any(each["sequence"] > max(sequences, default=0) for each in daemon.results)


@pytest.mark.parametrize("task", [*TASKS, *GAPPED])
def test_sqlite(task, daemons, tmp_path):
    rows, flags, settings, wanted = setting(task)
    chance, file = random.Random(task), write_csv(tmp_path / "rows.csv", rows[:730])
    command = "run", file, *flags, "--state", tmp_path / "state", "--each"
    daemons.run(*command)
    began, kills, end = time.monotonic(), 0, 730
    daemons.run(*command)
    span, progress = 1.3 * (time.monotonic() - began), set()
    while kills < wanted:
        with file.open("a") as growing:
            growing.writelines(",".join(map(str, row)) + "\n" for row in rows[end:][:730].tolist())
        end = min(end + 730, len(rows))
        daemon = daemons.start(*command, forked=True)
        # Half of the kills wait for the first new output, which is written just before a commit.
        if kills % 2 and end < len(rows):
            while not _is_beyond(daemon, progress) and daemon.process.poll() is None:
                time.sleep(0.001)
        time.sleep(chance.uniform(0, 0.004 if kills % 2 and end < len(rows) else span))
        daemon.kill()
        kills += daemon.process.poll() == -signal.SIGKILL
        progress |= {result["sequence"] for result in daemon.results[-1:]}
    assert len(progress) > 3
    assert numbers(daemons.run(*command).results[-1]) == expected(rows[:end], 200, 25, settings)


@pytest.mark.parametrize("task", [*TASKS, *GAPPED])
def test_kafka(task, kafka, daemons, tmp_path):
    rows, flags, settings, wanted = setting(task)
    parts = np.array_split(rows[: 730 * (wanted + 1)], wanted + 1)
    chance, topic, job = random.Random(task), kafka.create(), name("job")
    client = impatient(tmp_path, group_instance_id="only", session_timeout_ms=20_000)
    command = "run", kafka.url(topic), "--job", job, *flags, *client
    producer = kafka.producer(linger_ms=1)
    kafka.send(topic, packed(parts[0]), producer=producer)
    daemons.run(*command, "--until-end")
    fused = set()
    for number, part in enumerate(parts[1:]):
        daemon = daemons.start(*command, forked=True)
        kafka.send(topic, packed(part), producer=producer)
        daemon.wait_for(lambda daemon=daemon: "working on" in daemon.log)
        if number % 2:  # these make progress however slow the machine is
            daemon.wait_for(lambda d=daemon: {each["sequence"] for each in d.results} - fused)
        time.sleep(chance.uniform(0, 0.25))
        daemon.kill()
        fused.update(result["sequence"] for result in daemon.results)
    assert len(fused) > 3
    (result,) = daemons.run(*command, "--until-end").results
    assert numbers(result) == expected(np.concatenate(parts), 200, 25, settings)
    sequences = [each["sequence"] for each in kafka.documents(f"{job}.results")]
    assert sequences == sorted(set(sequences))
