"""The last stage of samples: it puts all that a checkpoint has made into the outbox.

That is dead letters, incidents, outliers, changes and results for the sinks, what is new in the
stored state, and what the receivers of --notify and the monitor are told once it is committed.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from rfm_stream.blocks import Rejection
from rfm_stream.engine.intake import Intake
from rfm_stream.engine.output.outbox import Sinks
from rfm_stream.engine.protocols import INPUT, Entries, Sink
from rfm_stream.engine.samples.keys.batch import KeyBatch, KeyWork, RestoredKey
from rfm_stream.engine.stages import LOCAL_STORE, RunContext
from rfm_stream.fleet.names import SITUATIONS
from rfm_stream.formats.output.encoding import encode
from rfm_stream.shaping.keys import POSITION_BITS

_NOTIFY_PATIENCE = 10.0  # seconds that the end of a run waits for the receivers


def incident_sinks(sinks: Sinks) -> list[Sink]:
    """Where incidents go: to --incidents, and to a Kafka job's own topic if that is another."""
    return _distinct(sinks.incidents, sinks.relay.incidents if sinks.relay else None)


def _distinct(*sinks: Sink | None) -> list[Sink]:
    return list(dict.fromkeys(filter(None, sinks)))


class DeliveryStage:
    """Takes judged batches, and leaves the outbox ready to be committed."""

    def __init__(self, context: RunContext) -> None:
        self._settings = context.settings
        self._outbox = context.outbox
        self._status = context.status
        self._durable = context.state.durable
        self._notifier = context.outbox.sinks.notifier
        self._incident_sinks = incident_sinks(context.outbox.sinks)
        relay = context.outbox.sinks.relay
        of_job = relay.situations if relay else None
        self._situation_sinks = _distinct(context.outbox.sinks.situations, of_job)
        self._streams_results = not context.source.finite or context.settings.each

    def restore(
        self,
        partition: str,
        entries: Entries,
        keys: Sequence[RestoredKey],
        situations: Sequence[Mapping[str, Any]],
    ) -> None:
        """Take up a partition's notifications, and show its results and what is open again."""
        observer = self._status.observer
        if self._notifier:
            self._notifier.restore(partition, entries)

        for restored in keys:
            if observer and restored.result:
                observer.result(restored.key, restored.result, 0)
            for incident in filter(None, (*restored.open_deviations, restored.open_silence)):
                if self._notifier:
                    self._notifier.add(partition, incident)
                if observer:
                    observer.incident(incident)
        for situation in situations:
            if self._notifier:
                self._notifier.add(partition, situation)
            if observer:
                observer.situation(situation)

    def drop(self, partitions: Collection[str], keys: Iterable[str]) -> None:
        """Stop notifying for these partitions, and stop showing their keys."""
        if self._notifier:
            self._notifier.drop(partitions)
        if self._status.observer:
            for key in keys:
                self._status.observer.forget(key)
            if LOCAL_STORE in partitions:
                self._status.observer.situation(None)

    def process(self, batches: Sequence[KeyBatch]) -> None:
        for batch in batches:
            self._outbox.pending.tally.samples += batch.samples
            self._reject(batch.rejections)

        for batch in batches:
            works = sorted(batch.works, key=lambda work: work.key)
            for work in works:
                self._count(work)
                self._reject(work.outcome.rejections)
                self._send_incidents(batch.partition, work)
                self._send_outliers(work)
                self._outbox.changes(work.key, work.outcome.changes)
                self._send_results(work, batch.moment.is_end)
                self._show(work)
            self._send_situations(batch)
            self._store(batch, works)

        if self._notifier:
            self._outbox.pending.after.append(self._notifier.committed)

    def flush(self) -> bool:
        """Give the receivers a last chance. Returns whether that left something to store."""
        if not self._notifier:
            return False
        self._notifier.flush(_NOTIFY_PATIENCE)
        return self._notifier.dirty

    def _count(self, work: KeyWork) -> None:
        if work.is_group:
            return
        tally = self._outbox.pending.tally
        tally.windows += work.outcome.windows
        tally.scored += work.outcome.scored
        for rows in work.rows:
            tally.rows += len(rows.times)
        tally.judged_rows += sum(len(placed.rows.times) for placed in work.placed)

    def _reject(self, rejections: Sequence[Rejection]) -> None:
        """Charge each rejection to its input partition, which is in the top of its position."""
        if not rejections:
            return
        intakes: defaultdict[int, Intake] = defaultdict(Intake)
        for rejection in rejections:
            partition = 0
            if rejection.position >= 0:
                partition, rejection.position = divmod(rejection.position, 1 << POSITION_BITS)
            intakes[partition].rejections.append(rejection)
        for partition, intake in intakes.items():
            self._outbox.account(f"{INPUT}{partition}", intake)

    def _send_incidents(self, partition: str, work: KeyWork) -> None:
        outbox = self._outbox
        for incident in work.outcome.incidents:
            message = encode([incident], self._settings.to_format, outbox.message_key(work.key))
            for sink in self._incident_sinks:
                outbox.send(sink, message)
            if incident["state"] == "open":
                outbox.pending.tally.incidents[incident["kind"]] += 1
            if self._notifier:
                self._notifier.add(partition, incident)

        if self._notifier and work.rows:
            newest = work.rows[-1]
            self._notifier.reached(work.key, newest.times.item(-1), newest.every)

    def _send_situations(self, batch: KeyBatch) -> None:
        outbox = self._outbox
        for situation in batch.situations:
            message = encode([situation], self._settings.to_format, situation["id"].encode())
            for sink in self._situation_sinks:
                outbox.send(sink, message)
            outbox.pending.tally.situations += situation["state"] == "open"
            if self._notifier:
                self._notifier.add(batch.partition, situation)
            if self._status.observer:
                outbox.pending.after.append(partial(self._status.observer.situation, situation))
        if self._notifier and batch.joined:
            self._notifier.reached(SITUATIONS, *batch.joined)

    def _send_outliers(self, work: KeyWork) -> None:
        outbox = self._outbox
        for messages in work.outcome.outliers:
            assert outbox.sinks.outliers
            outbox.send(outbox.sinks.outliers, messages)
            outbox.pending.tally.outliers += len(messages.ends)

    def _send_results(self, work: KeyWork, is_end: bool) -> None:
        """A result without news is only for the monitor, whose bands follow every row."""
        outbox = self._outbox
        for result in work.outcome.results:
            if work.outcome.has_news or is_end:
                to_sink = is_end or self._streams_results
                outbox.result(work.key, _without_nan(result), to_sink=to_sink)
            outbox.pending.results[work.key] = result
        if work.expired and work.is_group:
            outbox.pending.results[work.key] = None  # which only the monitor has
        elif work.expired:
            outbox.withdraw(work.key)

    def _show(self, work: KeyWork) -> None:
        """The monitor sees rows at once, but incidents and traces only when they are committed."""
        observer = self._status.observer
        if not observer:
            return
        after_commit = self._outbox.pending.after
        for incident in work.outcome.incidents:
            after_commit.append(partial(observer.incident, incident))
        for trace in work.outcome.traces:
            after_commit.append(partial(observer.trace, work.key, trace))
        for rows in work.outcome.rows:
            observer.rows(work.key, rows)

    def _store(self, batch: KeyBatch, works: Sequence[KeyWork]) -> None:
        changes = batch.changes
        for work in works:
            changes.update(work.changes)
        # The notifier is asked even if nothing is stored, since it sends only what it has given.
        if self._notifier:
            changes.update(self._notifier.changes(batch.partition))
        if self._durable:
            self._outbox.pending.checkpoint.change(batch.partition, changes, batch.position)


def _without_nan(result: Mapping[str, Any]) -> dict[str, Any]:
    """Put null for each number that is not yet known, since msgpack would keep it as NaN."""
    fields = dict(result)
    for name, value in result.items():
        if isinstance(value, np.ndarray | float) and not np.isfinite(value).all():
            fields[name] = np.ma.masked_invalid(np.asarray(value)).tolist()
    return fields
