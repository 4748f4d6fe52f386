"""A job's manifests. The first is epoch 0, and each correction of its shape adds one.

Of several proposals for an epoch the first holds, so all daemons come to read alike.
"""

from collections.abc import Callable
from itertools import count

from msgspec.structs import replace

from rfm_stream.engine.protocols import MANIFEST, State
from rfm_stream.engine.state.stored import EPOCH_FORMAT, FLEET_FORMAT, Manifest, dump, load
from rfm_stream.formats.options import Layout


def newest_manifest(first: bytes, record_named: Callable[[str], bytes | None]) -> bytes:
    newest = first
    for epoch in count(1):
        record = record_named(_name_of(epoch))
        if record is None:
            break
        newest = record
    return newest


def _name_of(epoch: int) -> str:
    return f"{MANIFEST}.{epoch}"


class Epochs:
    """Its methods use the state, so no commit may be under way."""

    def __init__(self, state: State, manifest: Manifest) -> None:
        self._state = state
        self.manifest = manifest

    def propose(self, layout: Layout) -> bool:
        """Begin the next epoch. Returns False if another daemon has, with another layout."""
        last = self.manifest
        epoch = last.epoch + 1
        proposal = replace(
            last,
            format=FLEET_FORMAT if layout.group else EPOCH_FORMAT,
            layout=last.layout.shaped_as(layout),
            epoch=epoch,
            keyed_since=last.keyed_since if layout.key == last.layout.key else epoch,
            grouped_since=last.grouped_since if layout.group == last.layout.group else epoch,
        )
        self.manifest = load(self._state.agree(dump(proposal), _name_of(epoch)), Manifest)
        return self.holds(layout)

    def holds(self, layout: Layout) -> bool:
        return (layout.seen, layout.shape) == (
            self.manifest.layout.seen,
            self.manifest.layout.shape,
        )

    def catch_up(self) -> None:
        """Take up the epochs that other daemons have begun."""
        while record := self._state.job_record(_name_of(self.manifest.epoch + 1)):
            self.manifest = load(record, Manifest)
