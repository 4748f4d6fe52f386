"""Decides when a key's result is computed, and where it goes."""

import logging
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

from msgspec.structs import asdict

from rfm_stream.arrays import Floats
from rfm_stream.engine.bound_task import BoundTask
from rfm_stream.engine.output.outbox import Outbox
from rfm_stream.engine.protocols import Source
from rfm_stream.engine.rows.fuse_stage import FuseStage, KeptStream
from rfm_stream.engine.rows.whole_table import table_notes
from rfm_stream.engine.status import Status
from rfm_stream.errors import InputError
from rfm_stream.formats.output.encoding import decode, is_result
from rfm_stream.settings import Settings

log = logging.getLogger(__name__)


def _delivery_id(settings: Settings) -> int:
    """Identify the sink and the settings: a result sent under others is no duplicate."""
    task_settings = asdict(settings.task).items()
    given = sorted((name, value) for name, value in task_settings if value is not None)
    return zlib.crc32(ascii((settings.to, settings.to_format, settings.store, given)).encode())


class Publisher:
    """Computes results after each window with --each, else at checkpoints or at the end.

    The sink of a finite source gets only the final results. They are still computed at checkpoints
    if the job's own topic or the monitor wants them.
    """

    def __init__(self, settings: Settings, outbox: Outbox, status: Status, source: Source) -> None:
        # With a state, the files are the latest part of a stream.
        self._is_one_table = source.whole_file and not settings.state
        self._after_each_window = settings.each
        self._outbox = outbox
        self._status = status
        self._sink_id = _delivery_id(settings)
        self._unpublished: set[str] = set()  # keys with windows that no result holds yet

        has_relay = bool(outbox.sinks.relay)
        self._sink_is_own = outbox.sinks.results_are_relayed
        self._streaming = not source.finite or self._sink_is_own
        self._at_checkpoints = self._streaming or has_relay or bool(status.observer)
        self._repeats_at_end = has_relay and not self._streaming

    def fuse(self, store: FuseStage, key: str, partition: str, estimates: Floats) -> KeptStream:
        """Add the estimates of a key's windows to its store."""
        step = 1 if self._after_each_window else len(estimates)
        for start in range(0, len(estimates), step):
            with self._status.timing("fuse"):
                changes = store.extend(key, estimates[start : start + step], partition)
            self._outbox.changes(key, changes)
            stream = store.streams[key]
            if self._after_each_window:
                self._publish(store, stream, to_sink=True)

        if self._at_checkpoints and not self._after_each_window:
            self._unpublished.add(key)
        self._outbox.pending.tally.windows += len(estimates)
        return stream

    def publish_changed(self, store: FuseStage) -> list[tuple[str, Mapping[str, Any]]]:
        """Publish for a checkpoint, and return each changed key with its result."""
        keys = [key for key in store.changed if key in self._unpublished]
        return [
            (key, self._publish(store, store.streams[key], to_sink=self._streaming)) for key in keys
        ]

    def publish_final(
        self,
        stores: Iterable[FuseStage],
        bound: BoundTask,
        short: Mapping[str, Floats],
        notes: list[str],
    ) -> None:
        """Publish one result a key, in the order of the keys, unless the sink has it already.

        `short` has the rows of the keys that never filled a window.
        """
        store_of = {key: store for store in stores for key in store.streams}
        keys = sorted([*store_of, *short])
        failures = []
        for key in keys:
            if key not in short:
                self._publish_last(store_of[key], key, notes)
                continue
            try:
                self._outbox.result(key, bound.short_result(key, short[key]), to_sink=True)
            except InputError as error:
                failures.append((key, error))

        if failures:
            key, cause = failures[0]
            if len(failures) == len(keys):
                raise cause
            log.warning("no result for %d of the keys, such as %r: %s", len(failures), key, cause)

    def repeat_others(self, stores: Iterable[FuseStage], results: Mapping[bytes, bytes]) -> None:
        """Send other daemons' final results too, so that any daemon prints the whole job's."""
        if self._after_each_window or self._outbox.sinks.results.keeps:
            return
        own_keys = {self._outbox.message_key(key) for store in stores for key in store.streams}
        for key in sorted(results.keys() - own_keys):
            if is_result(results[key]):
                self._outbox.repeat(key.decode(), decode(results[key]))

    def _publish_last(self, store: FuseStage, key: str, notes: list[str]) -> None:
        stream = store.streams[key]
        if self._sink_has(stream):
            return
        if self._is_one_table:
            notes = notes + table_notes(stream)
        if self._at_checkpoints and key not in self._unpublished:
            self._outbox.repeat(key, stream.final or stream.fields(notes))
            self._mark_sent(store, stream)
        else:
            self._publish(store, stream, to_sink=True, notes=notes)

    def _sink_has(self, stream: KeptStream) -> bool:
        """Whether the key's latest result has reached the sink, in this run or an earlier one."""
        if stream.sent_in_this_run == stream.sequence:
            return True
        if self._sink_is_own and stream.key not in self._unpublished:
            return True
        sink = self._outbox.sinks.results
        was_sent = stream.sent == stream.sequence and stream.sent_to == self._sink_id
        return was_sent and sink.keeps and not sink.was_empty

    def _mark_sent(self, store: FuseStage, stream: KeptStream) -> None:
        stream.sent_in_this_run = stream.sequence
        if self._outbox.sinks.results.keeps:
            store.mark_sent(stream, self._sink_id)

    def _publish(
        self, store: FuseStage, stream: KeptStream, *, to_sink: bool, notes: Iterable[str] = ()
    ) -> Mapping[str, Any]:
        with self._status.timing("publish"):
            fields = stream.fields(list(notes))
            self._outbox.result(stream.key, fields, to_sink=to_sink, outlying=stream.judge())
        stream.final = fields if self._repeats_at_end else None
        self._unpublished.discard(stream.key)
        if to_sink:
            self._mark_sent(store, stream)
        return fields
