import numpy as np
import pytest

from rfm_stream.engine.state.journal import Journal
from rfm_stream.engine.state.stored import PIECE_BYTES
from rfm_stream.shaping.windowing.waiting import Waiting


def apply(state, changes):
    return {name: value for name, value in (state | changes).items() if value is not None}


def contents(waiting):
    queues = waiting.queues.items()
    return {key: (each.values().tobytes(), each.taken, each.seen) for key, each in queues}


def restored(state, width):
    waiting = Waiting(width)
    return waiting, Journal(waiting, "rows/", dict(state))


@pytest.mark.parametrize("seed", range(6))
def test_the_state_always_holds_the_rows_that_wait(seed):
    chance = np.random.default_rng(seed)
    state = {}
    window = [7, 300, 40_000][seed % 3]
    waiting, journal = restored(state, 3)
    for step in range(250):
        for key in map(str, chance.zipf(1.5, chance.integers(0, 6)) % 12):
            if chance.random() < 0.05:
                waiting.remove(key)
            if chance.random() < 0.95:
                waiting.add(key, chance.normal(size=(chance.integers(0, window // 2), 3)), step)
                waiting.take(key, window)
        state = apply(state, journal.changes())
        again, its_journal = restored(state, 3)
        assert (contents(again), again.nbytes) == (contents(waiting), waiting.nbytes)
        assert max(map(len, state.values()), default=0) < PIECE_BYTES + 1000
        if chance.random() < 0.1:
            waiting = again
            journal = its_journal


def test_a_key_that_never_fills_its_window_does_not_pin_the_log():
    (waiting, journal) = restored({}, 5)
    state = {}
    largest = 0
    waiting.add("slow", np.ones((3, 5)))
    for _ in range(3000):
        waiting.add("fast", np.zeros((37, 5)))
        waiting.take("fast", 100)
        state = apply(state, journal.changes())
        largest = max(largest, sum(map(len, state.values())))
    assert largest < 100_000
    assert restored(state, 5)[0].count("slow") == 3


def test_rows_that_wait_are_written_once():
    waiting, journal = restored({}, 5)
    written = 0
    for _ in range(100):
        waiting.add("", np.zeros((100, 5)))
        written += sum(len(value or b"") for value in journal.changes().values())
    assert written < 1.05 * waiting.nbytes
