"""The stage that brings each key's samples to the partition that owns the key.

A row needs all of its key's samples, whichever input partitions they were read from. In a Kafka
job they therefore pass through a topic, the relay, unless `shortcuts` lets them go straight to an
inbox of this daemon. Any other run has a single inbox.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

from rfm_stream.engine.limits import key_refusal
from rfm_stream.engine.protocols import ESTIMATES, INPUT, Estimates, Sink
from rfm_stream.engine.samples import relay
from rfm_stream.engine.samples.keys.inbox import Inbox, Parcel
from rfm_stream.engine.samples.keys.watermarks import Watermarks
from rfm_stream.engine.samples.shortcuts import Route, Shortcuts
from rfm_stream.engine.stages import LOCAL_STORE, RunContext
from rfm_stream.engine.state.stored import Relayed, own_messages
from rfm_stream.formats.output.encoding import MessageBatch


class RoutingStage:
    """Takes parcels from the intake and from the relay, and leaves their samples in the inboxes."""

    def __init__(self, context: RunContext) -> None:
        self._context = context
        self._relay = context.outbox.sinks.relay
        self._inboxes: dict[str, Inbox] = {}  # of the partitions of keys that this daemon owns
        self._shortcuts = Shortcuts()
        self._marks_due = True

    @property
    def held(self) -> int:
        """How many samples wait for the next checkpoint."""
        return sum(inbox.held for inbox in self._inboxes.values())

    @property
    def watermarks(self) -> Watermarks | None:
        """How far all inputs have been read. Every inbox hears the same, so the first one says."""
        for inbox in self._inboxes.values():
            return inbox.watermarks
        return None

    def connect(self, partition: str, inbox: Inbox) -> None:
        self._inboxes[partition] = inbox

    def drop(self, partitions: Collection[str]) -> None:
        self._shortcuts.drop(partitions)
        for partition in partitions:
            self._inboxes.pop(partition, None)

    def accept(self, event: Estimates) -> None:
        """Take messages that have come through the relay."""
        inbox = self._inboxes[event.partition]
        for message in own_messages(event.messages, Relayed, event.partition):
            keys = [relay.unpack(part) for part in message.keys]
            self._hand_over(inbox, Parcel(keys, message.mark, message.sent))
            if message.dispatch:
                inbox.dispatches.append(message.dispatch)
            if message.mark:
                route = Route(f"{INPUT}{message.mark.partition}", event.partition)
                self._shortcuts.note_arrived(route, message.sent)
        inbox.progress.position = dict(event.position)

    def process(self, parcels: Mapping[str, Parcel]) -> None:
        """Send on the parcel of each input partition."""
        for source, parcel in parcels.items():
            if self._relay is None:
                self._hand_over(self._inboxes[LOCAL_STORE], parcel)
            else:
                self._share_out(source, parcel, self._relay.estimates)
        self._marks_due = False

    def request_marks(self) -> None:
        """Have the next checkpoint tell other daemons how far it has read, even with no samples."""
        self._marks_due = True

    def waiting(self, inputs: Iterable[str]) -> set[str]:
        """The inputs that must not be read until their marks have come back."""
        if self._relay is None:
            return set()
        return self._shortcuts.waiting(inputs, self._inboxes)

    def _share_out(self, source: str, parcel: Parcel, topic: Sink) -> None:
        keys_by_partition = defaultdict(list)
        for samples in parcel.keys:
            name = samples.membership.group or samples.key
            keys_by_partition[relay.partition_of(name, topic.partitions)].append(samples)

        for number in range(topic.partitions):
            route = Route(source, f"{ESTIMATES}{number}")
            share = Parcel(keys_by_partition[number], parcel.mark, parcel.sent)
            if self._shortcuts.is_open(route):
                self._hand_over(self._inboxes[route.destination], share)
            elif share.keys or self._is_mark_due(route, share.sent):
                messages = list(relay.pack(share.keys, share.mark, share.sent))
                batch = MessageBatch.of(None, messages)._replace(partition=number)
                self._context.outbox.send(topic, batch)
                if route.destination in self._inboxes:
                    self._shortcuts.note_sent(route, share.sent)

    def _is_mark_due(self, route: Route, now: float) -> bool:
        if route.destination in self._inboxes:
            return self._shortcuts.needs_mark(route, now)
        return self._marks_due

    def _hand_over(self, inbox: Inbox, parcel: Parcel) -> None:
        """The limits on keys and memory are the daemon's, and so count all of its inboxes."""
        key_count = sum(len(owned.keys) for owned in self._inboxes.values())
        refusal = key_refusal(self._context.settings, key_count, self._context.status.held_bytes)
        inbox.accept(parcel, refusal)
