"""One contract for every State."""

from contextlib import ExitStack, closing, contextmanager

import pytest

from rfm_stream.engine.connectors import Connectors
from rfm_stream.engine.protocols import ORIGIN, Assigned, Checkpoint, Sink
from rfm_stream.engine.status import Status
from rfm_stream.errors import RfmError
from rfm_stream.formats.options import Layout
from rfm_stream.formats.output.encoding import MessageBatch
from rfm_stream.settings import Settings
from tests.support.cli import wait_for
from tests.support.kafka import name

PARTITIONS = ["input/0", "input/1"]


class Opened:
    def __init__(self, state, generation):
        self.state, self._generation = state, generation
        self.load()

    def load(self, partitions=PARTITIONS):
        return wait_for(lambda: self.state.load(partitions))

    def commit(self, changes, outputs=None):
        checkpoint = Checkpoint(outputs=outputs or {}, generation=self._generation)
        for partition, entries in changes.items():
            checkpoint.change(partition, entries, {"offset": 0})
        self.state.commit(checkpoint)


@pytest.fixture(params=["sqlite", "kafka"])
def opening(request, tmp_path):
    settings = Settings(state=str(tmp_path / "state"))
    if request.param == "kafka":
        kafka = request.getfixturevalue("kafka")
        settings = Settings(source=kafka.url(kafka.create(partitions=2)), job=name("job"))

    @contextmanager
    def open_state():
        with ExitStack() as stack:
            connectors, generation = (
                stack.enter_context(closing(Connectors(settings, Status()))),
                None,
            )
            if settings.job:
                source = connectors.of(settings.source).source(settings.source)
                stack.enter_context(closing(source))
                source.start(Layout(columns=("a",), format="json"), source.describe())
                (joined,) = wait_for(lambda: source.poll(0.1, paused=True))
                assert isinstance(joined, Assigned)
                generation = joined.generation
            yield Opened(stack.enter_context(closing(connectors.state())), generation)

    return open_state


def test_a_new_state_is_empty_and_its_first_manifest_holds(opening):
    with opening() as new:
        assert new.state.durable
        assert (new.state.manifest(), new.load()) == (None, {"input/0": {}, "input/1": {}})
        assert new.state.agree(b"first") == new.state.agree(b"second") == b"first"
        assert new.state.agree(b"here", ORIGIN) == b"here"
    with opening() as again:
        assert again.state.agree(b"there", ORIGIN) == b"here"
        assert again.state.manifest() == again.state.agree(b"third") == b"first"


def test_commits_write_replace_and_delete_within_their_partition(opening):
    odd = "store/1/a:b/\0\né"
    with opening() as first:
        first.commit({"input/0": {"a": b"1", "b": b"2", odd: b""}, "input/1": {"a": b"3"}})
        first.commit({"input/0": {"a": b"4", "b": None, "never": None}})
        first.commit({})
    with opening() as again:
        assert again.load() == {"input/0": {"a": b"4", odd: b""}, "input/1": {"a": b"3"}}
        assert again.load(["input/1"]) == {"input/1": {"a": b"3"}}


def test_a_reserved_size_fits(opening):
    with opening() as opened:
        opened.state.reserve(10_000_000)
        opened.commit({"input/0": {"large": bytes(10_000_000)}})
        assert len(opened.load()["input/0"]["large"]) == 10_000_000


def test_nothing_is_committed_unless_its_outputs_were_written(opening):
    class Full(Sink):
        def write(self, batches):
            raise RfmError("no room")

    with opening() as opened:
        opened.commit({"input/0": {"a": b"1"}})
        with pytest.raises(RfmError, match="no room"):
            opened.commit({"input/0": {"a": b"2"}}, {Full(): [MessageBatch.of(None, [b"x"])]})
    with opening() as again:
        assert again.load()["input/0"] == {"a": b"1"}
