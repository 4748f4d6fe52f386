"""One key's columns: their names, order and kinds, and what is remembered of each.

Columns stand in the order in which they appeared in event time, and by name within a tick. One
whose kind was guessed wrongly leaves for a tick, so that its baseline begins anew.

Besides gauges, counters and angles there are two kinds. AUTO is a gauge or a counter, as its first
values will tell. MEAN is a histogram's cumulative sum, whose rate is divided by that of its count.
"""

import re
from collections.abc import Sequence

import msgspec
import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.blocks import ANGLE, AUTO, COUNTER, GAUGE, MEAN, SECOND
from rfm_stream.shaping.cadence import runs_of
from rfm_stream.shaping.chunks import SampleChunk
from rfm_stream.shaping.rates import looks_cumulative

MAX_COLUMNS = 5000
NO_SLOT = -1
# A column retires, when another comes, once it has been unseen for this long and this many ticks.
_RETIRED_AFTER = 7 * 86_400 * SECOND
_RETIRED_AFTER_TICKS = 100

# A kind is stored as its index here.
_KINDS = (GAUGE, COUNTER, ANGLE, AUTO, MEAN)
_GAUGE = _KINDS.index(GAUGE)
_COUNTER = _KINDS.index(COUNTER)
_ANGLE = _KINDS.index(ANGLE)
_AUTO = _KINDS.index(AUTO)
_MEAN = _KINDS.index(MEAN)

# What is remembered of each name. It is stored as it stands. The code that makes rows, as in
# `cells`, updates it in place.
STATE = np.dtype(
    [
        ("kind", "i1"),
        ("guessed", "?"),  # so its kind may still change
        ("rises", "<i4"),  # how often it rose since its start, or a counter's last restart
        ("seen", "<i8"),  # its last tick
        ("time", "<i8"),  # of `value`
        ("value", "<f8"),  # a counter's last, or an angle's centre
    ]
)


class KeyColumns:
    """A *code* stands for each name that was met.

    A name becomes a column when its first tick closes. Its *slot* is its place in a row.
    """

    # These follow from `active` and `state`, and `_arrange` sets them.
    slots: Ints  # by code; `NO_SLOT` for a name that is no column
    columns: tuple[str, ...]  # by slot
    kinds: tuple[str, ...]  # by slot
    is_cumulative: Flags  # by slot
    followed: Ints  # the slots of counters, and of columns that may yet prove to be
    _sum_slots: Ints  # of histograms' sums
    _count_slots: Ints  # of the count that belongs to each sum, or `NO_SLOT`
    _listing: bytes | None  # the first part of `dump`, once it has been made

    def __init__(self) -> None:
        self.names: list[str] = []  # by code
        self.state = np.zeros(0, STATE)  # by code
        self.active: Ints = np.empty(0, np.int64)  # the code in each slot
        # Whether some cell has had several samples, so that a full tick may still get more. `cells`
        # sets it and `ticks` stores it: it is no part of `dump`.
        self.crowded = False
        self._codes: dict[str, int] = {}
        self._arrange()

    def codes_of(self, names: Sequence[str], kinds: Sequence[str]) -> Ints:
        """The code of each name. A new name is added, with its kind."""
        try:
            return np.array([self._codes[name] for name in names], np.int64)
        except KeyError:
            self._add_names(names, kinds)
            return self.codes_of(names, kinds)

    def _add_names(self, names: Sequence[str], kinds: Sequence[str]) -> None:
        new = {
            name: kind for name, kind in zip(names, kinds, strict=True) if name not in self._codes
        }
        for name in new:
            self._codes[name] = len(self.names)
            self.names.append(name)
        added = np.zeros(len(new), STATE)
        added["kind"] = [_KINDS.index(kind) for kind in new.values()]
        added["value"] = np.nan
        self.state = np.concatenate([self.state, added])
        self._arrange()

    def are_new(self, names: Sequence[str]) -> Flags:
        return np.array([name not in self._codes for name in names], np.bool_)

    def forget_unused(self, in_use: Ints) -> Ints:
        """Keep only the columns and the names of these codes. Returns each old code's new one."""
        is_kept = self.slots != NO_SLOT
        is_kept[in_use] = True
        new_codes = np.cumsum(is_kept) - 1
        self.names = [name for name, kept in zip(self.names, is_kept, strict=True) if kept]
        self._codes = {name: code for code, name in enumerate(self.names)}
        self.state = self.state[is_kept]
        self.active = new_codes[self.active]
        self._arrange()
        return new_codes

    def judge(self, samples: SampleChunk) -> None:
        """Settle on some first samples the kinds and the centres of angles that are still open."""
        state = self.state
        kinds = state["kind"][samples.codes]
        if not ((kinds == _AUTO) | (kinds == _ANGLE)).any():
            return

        order = np.lexsort((samples.values, samples.times, samples.codes))
        runs = runs_of(samples.values[order], samples.codes[order])
        for code, values in zip(np.unique(samples.codes).tolist(), runs, strict=True):
            if state["kind"][code] == _AUTO:
                state["kind"][code] = _COUNTER if looks_cumulative(values) else _GAUGE
                state["guessed"][code] = True
            elif state["kind"][code] == _ANGLE and np.isnan(state["value"][code]):
                state["value"][code] = _centre_of(values)

    def admit(self, samples: SampleChunk, tick: int, every: int) -> None:
        """Make columns of the new names among one tick's samples, as far as there is room.

        Columns that have long been unseen retire first. `every` is a tick's length in microseconds.
        """
        newcomers = samples.take(self.slots[samples.codes] == NO_SLOT)
        new_codes = sorted(set(newcomers.codes.tolist()), key=self.names.__getitem__)
        self.state["seen"][samples.codes] = tick

        patience = _RETIRED_AFTER_TICKS
        if len(self.active) + len(new_codes) <= MAX_COLUMNS:  # so nothing need go to make room
            patience = max(patience, _RETIRED_AFTER // every)
        is_retired = tick - self.state["seen"][self.active] > patience
        retired = self.active[is_retired]
        staying = self.active[~is_retired]
        self.state["value"][retired] = np.nan
        self.state["rises"][retired] = 0

        admitted = np.array(new_codes[: MAX_COLUMNS - len(staying)], np.int64)
        if len(admitted):
            self.judge(newcomers.take(np.isin(newcomers.codes, admitted)))
        if len(admitted) or len(retired):
            self.active = np.append(staying, admitted)
            self._arrange()

    def switch(self, codes: Ints) -> None:
        """Take out columns whose kind was guessed wrongly. They come back as the other kind.

        A gauge that only rises becomes a counter, and a counter that dips a gauge for good.
        """
        was_gauge = self.state["kind"][codes] == _GAUGE
        self.state["guessed"][codes] = was_gauge
        self.state["kind"][codes] = np.where(was_gauge, _COUNTER, _GAUGE)
        self.active = self.active[~np.isin(self.active, codes)]
        self._arrange()

    def update_followed(self) -> None:
        """Call it when guesses have ended: a gauge that has fallen need not be followed."""
        self.followed = (self.is_cumulative | self.state["guessed"][self.active]).nonzero()[0]

    def unwrapped(self, samples: SampleChunk) -> Floats:
        """The samples' values, with each angle turned to within half a circle of its centre."""
        if ANGLE not in self.kinds:
            return samples.values
        state = self.state[samples.codes]
        turns = np.round((samples.values - state["value"]) / 360)
        return np.where(state["kind"] == _ANGLE, samples.values - 360 * turns, samples.values)

    def divide_sums(self, rates: Floats) -> None:
        """In these rows, divide the rate of a histogram's sum by that of its count."""
        if len(self._sum_slots):
            counts = np.where(self._count_slots == NO_SLOT, 0, rates[:, self._count_slots])
            rates[:, self._sum_slots] /= np.where(counts > 0, counts, np.nan)

    def dump(self) -> tuple[bytes, bytes]:
        """The names, then their states. Apart, so that unchanged names need no writing."""
        if self._listing is None:
            self._listing = msgspec.msgpack.encode((self.names, self.active.tolist()))
        return self._listing, self.state.tobytes()

    def restore(self, listing: bytes, state: bytes) -> None:
        self.names, active = msgspec.msgpack.decode(listing, type=tuple[list[str], list[int]])
        self._codes = {name: code for code, name in enumerate(self.names)}
        self.state = np.frombuffer(state, STATE).copy()
        self.active = np.array(active, np.int64)
        self._arrange()

    def _arrange(self) -> None:
        kinds = self.state["kind"][self.active]
        self._listing = None
        self.slots = np.full(len(self.names), NO_SLOT)
        self.slots[self.active] = np.arange(len(self.active))
        self.columns = tuple(self.names[code] for code in self.active.tolist())
        self.kinds = tuple(_KINDS[kind] for kind in kinds.tolist())
        self.is_cumulative = (kinds == _COUNTER) | (kinds == _MEAN)
        self.update_followed()
        self._sum_slots = np.flatnonzero(kinds == _MEAN)
        self._count_slots = np.array(
            [self._count_slot(slot) for slot in self._sum_slots.tolist()], np.int64
        )

    def _count_slot(self, sum_slot: int) -> int:
        """The slot of `took.count{...}`, given that of `took.mean{...}`."""
        name = re.sub(r"mean(\{|$)", r"count\1", self.columns[sum_slot], count=1)
        code = self._codes.get(name)
        return NO_SLOT if code is None else self.slots.item(code)


def _centre_of(degrees: Floats) -> int:
    """The mean direction, from -45 up to 315, so that one near north is near 0."""
    centre = np.angle(np.exp(1j * np.radians(degrees)).sum(), deg=True)
    return (round(centre) + 45) % 360 - 45
