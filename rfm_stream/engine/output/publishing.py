"""Decides when a key's result is computed, and where it goes."""

import logging
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

from msgspec.structs import asdict

from rfm_stream.arrays import Floats
from rfm_stream.engine.bound_task import BoundTask
from rfm_stream.engine.fuse_stage import FuseStage, KeptStream
from rfm_stream.engine.output.outbox import Outbox
from rfm_stream.engine.status import Status
from rfm_stream.errors import InputError
from rfm_stream.formats.output.encoding import decode, is_result
from rfm_stream.settings import Settings

log = logging.getLogger(__name__)


def _delivery_id(settings: Settings) -> int:
    """A result is no duplicate for another sink, nor under settings that change it."""
    given = sorted(each for each in asdict(settings.task).items() if each[1] is not None)
    return zlib.crc32(ascii((settings.to, settings.to_format, settings.store, given)).encode())


class Publisher:
    def __init__(self, settings: Settings, outbox: Outbox, status: Status, *, finite: bool) -> None:
        self._each = settings.each
        self._outbox = outbox
        self._status = status
        relay, sink = outbox.sinks.relay, outbox.sinks.results
        # A sink that is the job's own results topic gets every result as a matter of course.
        self._sink_is_own = bool(relay and relay.results == sink)
        self._sink_id = _delivery_id(settings)
        self._streaming = not finite or self._sink_is_own
        self._at_checkpoints = self._streaming or bool(relay or status.observer)
        self._repeats_at_end = bool(relay) and not self._streaming
        self._unpublished: set[str] = set()

    def fuse(self, store: FuseStage, key: str, partition: str, estimates: Floats) -> KeptStream:
        step = 1 if self._each else len(estimates)
        for at in range(0, len(estimates), step):
            with self._status.timing("fuse"):
                stream = store.extend(key, estimates[at : at + step], partition)
            if self._each:
                self._publish(store, stream, to_sink=True)
        if self._at_checkpoints and not self._each:
            self._unpublished.add(key)
        self._outbox.pending.tally.windows += len(estimates)
        return stream

    def publish_changed(self, store: FuseStage) -> list[tuple[str, Mapping[str, Any]]]:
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
        """One result a key, in the order of the keys, unless the sink has it already."""
        homes = {key: store for store in stores for key in store.streams}
        failures = []
        for key in sorted([*homes, *short]):
            if key in short:
                try:
                    self._outbox.result(key, bound.short_result(key, short[key]), to_sink=True)
                except InputError as error:
                    failures.append((key, error))
                continue
            store, stream = homes[key], homes[key].streams[key]
            if self._sink_has(stream):
                continue
            if self._at_checkpoints and key not in self._unpublished:
                self._outbox.repeat(key, stream.final or stream.fields(notes))
                self._mark_sent(store, stream)
            else:
                self._publish(store, stream, to_sink=True, notes=notes)
        if failures and len(failures) == len(homes) + len(short):
            raise failures[0][1]
        if failures:
            log.warning("no result for %d of the keys, such as %r: %s", len(failures), *failures[0])

    def repeat_others(self, stores: Iterable[FuseStage], results: Mapping[bytes, bytes]) -> None:
        """Whichever daemon one watches, it prints the whole job's final results."""
        if self._each or self._outbox.sinks.results.keeps:
            return
        own = {self._outbox.message_key(key) for store in stores for key in store.streams}
        for key in sorted(results.keys() - own):
            if is_result(results[key]):
                self._outbox.repeat(key.decode(), decode(results[key]))

    def _sink_has(self, stream: KeptStream) -> bool:
        sink = self._outbox.sinks.results
        sent_before = (stream.sent, stream.sent_to) == (stream.sequence, self._sink_id)
        return (
            stream.sent_in_this_run == stream.sequence
            or (self._sink_is_own and stream.key not in self._unpublished)
            or (sent_before and sink.keeps and not sink.was_empty)
        )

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
