"""The stages of one partition's keys, in the order in which a sample meets them.

A job has a chain for each partition of keys that it owns, and `Watcher` has a single one. So a
stage that is added here serves both.
"""

from collections.abc import Iterable

from rfm_stream.engine.protocols import Entries
from rfm_stream.engine.samples.keys.batch import (
    Census,
    KeyBatch,
    KeyStage,
    KeyWork,
    Moment,
    RestoredKey,
)
from rfm_stream.engine.samples.keys.crowding import CrowdingStage
from rfm_stream.engine.samples.keys.inbox import Inbox
from rfm_stream.engine.samples.keys.losses import LossStage
from rfm_stream.engine.samples.keys.rules import KeyRules
from rfm_stream.engine.samples.keys.silence import SilenceStage
from rfm_stream.engine.samples.keys.ticks import TickStage
from rfm_stream.engine.samples.models.outcome import Outcome
from rfm_stream.engine.state.pieces import stored_pieces


class KeyChain:
    """Samples wait in `inbox`. A batch of them goes through `close`, `judge`, `save` and `retire`.

    Only one batch is under way at a time, so each key's rows stay in order. New samples touch
    nothing but the inbox, so they may arrive meanwhile.
    """

    def __init__(self, rules: KeyRules, partition: str = "") -> None:
        self.inbox = Inbox(rules, partition)

        self._ticks = TickStage(rules)
        fleets, reports = rules.new_fleets(rules) if rules.new_fleets else (None, None)

        # These see every key, since time alone can close a tick or make a key silent.
        self._closing: list[KeyStage] = [self._ticks]
        if rules.warns_of_crowding:
            self._closing.append(CrowdingStage())
        if rules.names_losses:
            self._closing.append(LossStage())
        if fleets:
            self._closing.append(fleets)
        if rules.silence:
            self._closing.append(SilenceStage(rules.silence, rules.timing.grace))

        # These see only the keys to which something happened. A job runs them in its pool.
        self._judging: list[KeyStage] = [rules.new_judge(rules)]
        if reports:
            self._judging.append(reports)

        self._stages = [*self._closing, *self._judging]

    def restore(self, entries: Entries) -> list[RestoredKey]:
        """Take up the partition's stored state, and return what its keys have to show."""
        pieces = stored_pieces(entries)
        keys = [RestoredKey(key, pieces[key]) for key in sorted(pieces)]
        for stage in self._stages:
            stage.restore(keys)
        self.inbox.restore(entries, keys)
        return keys

    def close(self, moment: Moment, keys: Iterable[str] | None = None) -> KeyBatch:
        """Empty the inbox, and make rows of the ticks that close.

        A caller that has no clock names in `keys` those that got samples, since no other can have
        anything to do.
        """
        batch = self.inbox.take(moment, keys)
        for stage in self._closing:
            stage.process(batch)

        self.inbox.forget([*batch.gone, *(work.key for work in batch.works if work.expired)])

        if not moment.is_end:
            batch.works = [work for work in batch.works if _has_news(work)]
        for work in batch.works:
            work.arrivals = ()  # or the batch would keep all samples in memory beside their rows
            work.outcome = Outcome(incidents=list(work.silences))
            work.changes = []

        for stage in self._judging:
            stage.prepare(batch)
        self.inbox.record_progress(batch)
        return batch

    def horizon(self) -> float:
        """The event time before which its keys will raise no more, as of the last `close`."""
        return self._ticks.horizon(self.inbox.watermarks.reached)

    def judge(self, batch: KeyBatch) -> None:
        """Find the incidents or results of a closed batch, or of some of its keys."""
        for stage in self._judging:
            stage.process(batch)

    def save(self, batch: KeyBatch) -> None:
        """Note in a judged batch, or in some of its keys, the changes to the stored state."""
        for stage in self._stages:
            stage.save(batch)

    def retire(self, batch: KeyBatch) -> None:
        """Forget the keys that expired in a saved batch."""
        expired = [work.key for work in batch.works if work.expired]
        for stage in self._stages:
            stage.forget(expired)

    def measure(self, census: Census) -> None:
        for stage in self._stages:
            stage.measure(census)


def _has_news(work: KeyWork) -> bool:
    has_samples = work.arrivals or work.closed_samples
    return bool(has_samples or work.silences or work.expired or work.has_news)
