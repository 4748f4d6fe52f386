"""The list into which the kernels write what they find."""

from typing import NamedTuple

from rfm_stream.arrays import Ints
from rfm_stream.detection.state import Record, Records
from rfm_stream.jit import borrower


class Events(NamedTuple):
    """`records` has room for all that a call can find."""

    records: Records
    used: Ints  # one number


@borrower
def add_event(events: Events, kind: int, time: int, member: int, other: int) -> Record:
    event = events.records[events.used[0]]
    events.used[0] += 1
    event.kind = kind
    event.time = time
    event.member = member
    event.other = other
    return event
