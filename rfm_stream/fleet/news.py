"""What some ticks of a group gave, read from the kernel's events."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from rfm_stream.arrays import Ints
from rfm_stream.detection.company import Parting
from rfm_stream.detection.state import Record
from rfm_stream.fleet import state
from rfm_stream.fleet.kernels.following import TickReadings
from rfm_stream.fleet.names import fills_with_age
from rfm_stream.fleet.own_series import SIZE, OwnSeries, name_of_mean
from rfm_stream.fleet.roll import Roll
from rfm_stream.fleet.tuning import LASTING_ROWS


class Turn(NamedTuple):
    """A key begins or ends. One that begins without a donor learns anew."""

    time: int
    key: str | None  # None is the group as a whole
    is_birth: bool
    donor: str | None = None


@dataclass(slots=True)
class GroupNews:
    """The lists are filled by `note`."""

    ticks: Ints  # counted from the epoch
    readings: TickReadings
    inherited: Ints  # that field of the members, before these ticks
    own: OwnSeries | None  # unless the members are not alike
    turns: list[Turn] = field(default_factory=list)  # in the order of time
    partings: dict[str, list[Parting]] = field(default_factory=lambda: defaultdict(list))
    of_all: list[Parting] = field(default_factory=list)  # a loss of members, or a rash

    def note(self, event: Record, roll: Roll) -> None:
        kind, time, member, other, *_ = event.item()
        key = None if member == state.NOBODY else roll.keys[member]
        tick = self.ticks.searchsorted(time // roll.every)

        if kind in (state.BORN, state.ENDED):
            donor = roll.keys[other] if kind == state.BORN and other != state.NOBODY else None
            self.turns.append(Turn(time, key, kind == state.BORN, donor))
        elif key is not None:
            name = roll.columns[other].name
            if kind == state.HAS_PARTED and self.readings.has_young[tick] and fills_with_age(name):
                return  # pods of different ages are no peers in that
            side = "above" if event["value"] > event["expected"] else "below"
            self.partings[key].append(_parting(event, name, f"{side} its peers"))
        elif other == state.SIZE:
            self.of_all.append(_parting(event, SIZE, "half of them are gone"))
        else:
            column = roll.columns[other]
            members = self.readings.sizes[tick] if column.is_rate else 1  # a rate has its total
            event["value"] *= members
            event["low"] = event["high"] = event["expected"] = event["expected"] * members
            self.of_all.append(_parting(event, name_of_mean(column), "on many members at once"))


def _parting(event: Record, column: str, reason: str) -> Parting:
    time = int(event["time"])
    if event["kind"] != state.HAS_PARTED:
        is_accepted = event["kind"] == state.IS_ACCEPTED
        return Parting(time, column, None, 0.0, int(event["last_outside"]), bool(is_accepted))
    numbers = {name: float(event[name]) for name in ("value", "expected", "low", "high")}
    described = {"name": column, **numbers, "reason": reason}
    if event["member"] != state.NOBODY:
        described["peers"] = int(event["peers"])
    score = float(event["score"])
    previous = float(event["previous_score"])
    return Parting(time, column, described, score, time, rows=LASTING_ROWS, previous_score=previous)
