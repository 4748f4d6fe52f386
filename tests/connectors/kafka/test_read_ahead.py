"""What the engine may count on while a thread reads ahead of it."""

import numpy as np
import pytest

from rfm_connectors.kafka.consumer import read_ahead
from rfm_connectors.kafka.consumer.read_ahead import ReadAhead
from rfm_stream.blocks import Block
from rfm_stream.engine.protocols import Assigned, Ended, Rebalancing, Rows, Source
from rfm_stream.errors import RfmError
from tests.support.cli import wait_for


class Script(Source):
    """Gives one of its steps a poll, and then says that it has ended."""

    has_backlog, owned = True, ("a", "b")

    def __init__(self, *steps):
        self.steps = list(steps)

    def poll(self, timeout, *, paused):
        if not self.steps:
            self.has_backlog = False
            return [] if paused else [Ended()]
        if paused and isinstance(self.steps[0], Rows):
            return []
        if isinstance(step := self.steps.pop(0), Exception):
            raise step
        return [step]

    def caught_up(self):
        return () if self.steps else self.owned


def rows(name):
    return Rows(name[0], Block(np.zeros((1000, 1)), np.zeros(1000, int)), name)


def started(*steps, left=0):
    """Once the thread has read all but `left` of these, which the engine has not had."""
    script = Script(rows("a0"), *steps)
    source = ReadAhead(script)
    assert names(source.poll(1, paused=False)) == ["a0"]
    wait_for(lambda: not source._running)
    assert len(script.steps) == left
    return source


def names(events):
    return [each.position if isinstance(each, Rows) else type(each).__name__ for each in events]


def test_the_end_comes_last_and_nothing_is_caught_up_before_it_is_given():
    source = started(rows("a1"), rows("a2"))
    assert (source.caught_up(), source.poll(0, paused=True)) == ({"b"}, [])
    assert names(source.poll(0, paused=False)) == ["a1", "a2"]
    assert (source.caught_up(), names(source.poll(0, paused=False))) == ({"a", "b"}, ["Ended"])


def test_a_seek_drops_what_was_read_of_that_partition():
    source = started(rows("a1"), rows("b1"), rows("a2"))
    source.seek("a", None)
    assert names(source.poll(0, paused=False)) == ["b1"]


def test_the_group_is_not_joined_before_the_engine_has_heard_of_it():
    change = Assigned(frozenset("ab"), kept=frozenset("b"))
    source = started(rows("a1"), rows("b1"), Rebalancing(), change, rows("b2"), left=2)
    found = [names(source.poll(1, paused=False)) for _ in range(4)]
    assert found == [["Rebalancing"], ["Assigned"], ["b1"], ["b2"]]


def test_an_error_reaches_the_engine():
    with pytest.raises(RfmError, match="gone"):
        started(RfmError("the topic is gone")).poll(0, paused=False)


def test_it_holds_no_more_than_its_limit(monkeypatch):
    monkeypatch.setattr(read_ahead, "_MOST_BYTES", 3 * rows("a").block.nbytes)
    source = started(*(rows(f"a{number}") for number in range(1, 9)), left=5)
    assert names(source.poll(0, paused=False)) == ["a1", "a2", "a3"]
    source.close()
