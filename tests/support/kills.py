"""Kills a run at random moments, and checks that not a bit of its result has changed.

The tests kill each run a few times, and `benchmarks/faults/kills.py` many times.
"""

import random
import signal
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rfm_stream.tasks.base import Task
from tests.support.cli import write_csv
from tests.support.data import TASKS, expected, numbers, rows_of
from tests.support.kafka import impatient, name, packed

WINDOW = 200
STORE = 25
PART = 730  # the rows that are added before each start
_MOST_PARTS = 100
# Cases with missing cells and a probe that is out for longer than the store lasts, and their tasks.
_GAPPED = {"cellwise": "scatter", "gapped clusters": "clusters"}
CASES = (*TASKS, *_GAPPED)


class _Run(NamedTuple):
    rows: np.ndarray
    flags: list
    task: Task


def _run_of(case, kills):
    task_name = _GAPPED.get(case, case)
    model, task, task_flags = TASKS[task_name]
    count = PART * max(_MOST_PARTS, 3 * kills)
    rows = rows_of(model, count, bursts=0.1, burst_length=200)
    flags = ["--task", task_name, *task_flags, "--window", WINDOW, "--store", STORE]
    flags += ["--interval", 0.005]
    if case in _GAPPED:
        gaps = np.random.default_rng(0).random(rows.shape) < 0.15
        gaps[1500:7000, 1] = True
        gaps[:, 0] = False
        rows = np.where(gaps, np.nan, rows)
        task = replace(task, missing="keep")
        flags += ["--missing", "keep"]
    if case == "cellwise":
        task = replace(task, estimator=case)
        flags += ["--estimator", case]
    return _Run(rows, flags, task)


def _sequences(daemon):
    return {result["sequence"] for result in daemon.results}


def _wait_for_news(daemon, reached):
    """Until its first new output, which is written just before a commit."""
    newest = max(reached, default=0)
    while max(_sequences(daemon), default=0) <= newest and daemon.process.poll() is None:
        time.sleep(0.001)


def kill_with_a_state_file(case, kills, daemons, folder):
    rows, flags, task = _run_of(case, kills)
    chance = random.Random(case)
    file = write_csv(folder / "rows.csv", rows[:PART])
    command = "run", file, *flags, "--state", folder / "state", "--each"
    daemons.run(*command)

    began = time.monotonic()
    daemons.run(*command)
    lifetime = 1.3 * (time.monotonic() - began)

    killed = 0
    end = PART
    reached = set()
    while killed < kills:
        with file.open("a") as growing:
            growing.writelines(",".join(map(str, row)) + "\n" for row in rows[end:][:PART].tolist())
        end = min(end + PART, len(rows))
        daemon = daemons.start(*command)
        if killed % 2 and end < len(rows):
            _wait_for_news(daemon, reached)
            time.sleep(chance.uniform(0, 0.004))
        else:
            time.sleep(chance.uniform(0, lifetime))
        daemon.kill()
        if daemon.process.poll() == -signal.SIGKILL:
            killed += 1
        reached |= {result["sequence"] for result in daemon.results[-1:]}

    assert len(reached) > 3
    assert numbers(daemons.run(*command).results[-1]) == expected(rows[:end], WINDOW, STORE, task)


def kill_a_kafka_job(case, kills, kafka, daemons, folder):
    rows, flags, task = _run_of(case, kills)
    parts = np.array_split(rows[: PART * (kills + 1)], kills + 1)
    chance = random.Random(case)
    topic = kafka.create()
    job = name("job")
    client = impatient(folder, group_instance_id="only", session_timeout_ms=20_000)
    command = "run", kafka.url(topic), "--job", job, *flags, *client
    producer = kafka.producer(linger_ms=1)
    kafka.send(topic, packed(parts[0]), producer=producer)
    daemons.run(*command, "--until-end")

    fused = set()
    for number, part in enumerate(parts[1:]):
        daemon = daemons.start(*command)
        kafka.send(topic, packed(part), producer=producer)
        daemon.wait_for(lambda daemon=daemon: "working on" in daemon.log)
        if number % 2:  # these make progress however slow the machine is
            daemon.wait_for(lambda daemon=daemon: _sequences(daemon) - fused)
        time.sleep(chance.uniform(0, 0.25))
        daemon.kill()
        fused.update(_sequences(daemon))

    assert len(fused) > 3
    (result,) = daemons.run(*command, "--until-end").results
    assert numbers(result) == expected(np.concatenate(parts), WINDOW, STORE, task)
    sequences = [result["sequence"] for result in kafka.documents(f"{job}.results")]
    assert sequences == sorted(set(sequences))
