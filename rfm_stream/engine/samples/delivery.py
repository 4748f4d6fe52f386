"""Feeds a key's model, and hands what came of it to the sinks, the receivers and the observer."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from rfm_stream.blocks import Rejection
from rfm_stream.engine.estimate_stage import Intake
from rfm_stream.engine.output.outbox import Outbox
from rfm_stream.engine.protocols import INPUT
from rfm_stream.engine.samples.key_stage import KeyState, KeyWork
from rfm_stream.engine.status import Status
from rfm_stream.formats.output.encoding import encode
from rfm_stream.settings import Settings
from rfm_stream.shaping.keys import POSITION_BITS


class Delivery:
    def __init__(
        self, settings: Settings, outbox: Outbox, status: Status, *, durable: bool, finite: bool
    ) -> None:
        self._settings, self._outbox, self._status = settings, outbox, status
        self._durable, self._finite = durable, finite
        self._notifier = outbox.sinks.notifier
        relay, sinks = outbox.sinks.relay, outbox.sinks
        self._incident_sinks = dict.fromkeys(
            filter(None, (sinks.incidents, relay and relay.incidents))
        )
        self._watching = bool(self._incident_sinks)

    def run(self, works: Sequence[KeyWork], final: Sequence[str] | None) -> None:
        """On a worker. `final` holds the notes of a last result, if this is the end."""
        wanted = (
            self._watching or not self._finite or self._outbox.sinks.relay or self._status.observer
        )
        for work in works:
            model, outcome = work.state.model, work.outcome
            for rows in work.rows:
                model.update(rows, outcome)
            if work.expired:
                model.abandon(outcome)
                work.changes += work.state.deletions()
                continue
            if final is not None and not self._durable:
                model.finish(outcome)
            is_shown = self._watching and work.rows and self._status.observer
            is_new = wanted and (outcome.windows or outcome.incidents or is_shown)
            is_last = final is not None and (self._finite or not model.sequence)
            if (
                not outcome.results
                and (is_new or is_last)
                and (fields := model.result(final or ()))
            ):
                outcome.results.append(fields)
            work.changes += work.state.model_changes(work.rows, outcome)

    def deliver(self, partition: str, work: KeyWork, final: bool) -> None:
        outbox, outcome, key = self._outbox, work.outcome, work.state.key
        tally = outbox.pending.tally
        tally.rows += sum(len(rows.times) for rows in work.rows)
        tally.windows += outcome.windows
        tally.scored += outcome.scored
        tally.outliers += sum(len(batch.ends) for batch in outcome.outliers)
        for message in outcome.incidents:
            self._send_incident(partition, key, message)
        if self._notifier and work.rows:
            self._notifier.reached(key, work.rows[-1].times.item(-1), work.rows[-1].every)
        for batch in outcome.outliers:
            assert outbox.sinks.outliers
            outbox.send(outbox.sinks.outliers, batch)
        if observer := self._status.observer:
            outbox.pending.after += [partial(observer.trace, key, each) for each in outcome.traces]
            for rows in outcome.rows:
                observer.rows(key, rows)
        is_news = outcome.windows or outcome.incidents
        to_sink = final or not self._finite or self._settings.each
        for fields in outcome.results:
            if is_news or final:
                outbox.result(key, _without_nan(fields), to_sink=to_sink)
            outbox.pending.results[key] = fields
        if work.expired:
            outbox.withdraw(key)

    def show_restored(self, partition: str, state: KeyState) -> None:
        observer = self._status.observer
        if (observer or self._watching) and (fields := state.model.result()) and observer:
            observer.result(state.key, fields, 0)
        silence = state.silence.incident if state.silence else None
        for message in filter(None, (state.model.incident, silence)):
            if self._notifier:
                self._notifier.add(partition, message)
            if observer:
                observer.incident(message)

    def reject(self, rejections: Iterable[Rejection]) -> None:
        """Their positions are origins."""
        by_partition: dict[int, Intake] = {}
        for rejection in rejections:
            partition = 0
            if rejection.position >= 0:
                partition, rejection.position = divmod(rejection.position, 1 << POSITION_BITS)
            by_partition.setdefault(partition, Intake()).rejections.append(rejection)
        for partition, intake in by_partition.items():
            self._outbox.account(f"{INPUT}{partition}", intake)

    def _send_incident(self, partition: str, key: str, message: Mapping[str, Any]) -> None:
        outbox = self._outbox
        batch = encode([message], self._settings.to_format, outbox.message_key(key))
        for sink in self._incident_sinks:
            outbox.send(sink, batch)
        if message["state"] == "open":
            outbox.pending.tally.incidents[message["kind"]] += 1
        if self._notifier:
            self._notifier.add(partition, message)
        if self._status.observer:
            outbox.pending.after.append(partial(self._status.observer.incident, message))


def _without_nan(fields: Mapping[str, Any]) -> dict[str, Any]:
    """What is not yet known is null, in msgpack too."""
    arrays = {
        name: np.asarray(v) for name, v in fields.items() if isinstance(v, np.ndarray | float)
    }
    patchy = {name: each for name, each in arrays.items() if not np.isfinite(each).all()}
    return {
        **fields,
        **{name: np.ma.masked_invalid(each).tolist() for name, each in patchy.items()},
    }
