"""One key's columns: their names, order and kinds, and what is remembered of each.

Columns stand in the order in which they appeared in event time, and by name within a tick. One
whose kind was guessed wrongly leaves for a tick, so that its baseline begins anew.

`blocks` lists the kinds. AUTO and PAIRED become a gauge or a counter when their first values come.
"""

import re
from collections.abc import Sequence

import msgspec
import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.blocks import (
    ANGLE,
    AUTO,
    COUNTER,
    DELTA,
    GAUGE,
    MEAN,
    PAIRED,
    SECOND,
    STARTED,
    WRAPPING,
)
from rfm_stream.shaping.cadence import runs_of
from rfm_stream.shaping.chunks import SampleChunk
from rfm_stream.shaping.corrections.starts import Starts
from rfm_stream.shaping.corrections.trials import NEVER, Trials
from rfm_stream.shaping.rates import (
    SPAN_OF_32_BITS,
    SPAN_OF_64_BITS,
    is_idle_total,
    looks_cumulative,
)

MAX_COLUMNS = 5000
NO_SLOT = -1
# A column retires, when another comes, once it has been unseen for this long and this many ticks.
_RETIRED_AFTER = 7 * 86_400 * SECOND
_RETIRED_AFTER_TICKS = 100

# A kind is stored as its index here.
_KINDS = (GAUGE, COUNTER, ANGLE, AUTO, MEAN, DELTA, WRAPPING, PAIRED)
_GAUGE = _KINDS.index(GAUGE)
_COUNTER = _KINDS.index(COUNTER)
_ANGLE = _KINDS.index(ANGLE)
_AUTO = _KINDS.index(AUTO)
_MEAN = _KINDS.index(MEAN)
_DELTA = _KINDS.index(DELTA)
_WRAPPING = _KINDS.index(WRAPPING)
_PAIRED = _KINDS.index(PAIRED)
_UNSEEN = 0  # as a last tick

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


class _Listing(msgspec.Struct, array_like=True):
    """The stored piece `names`, which seldom changes."""

    names: list[str]
    active: list[int]
    trials: dict[int, int] = {}  # the first tick of each code that is on trial
    born: int | None = -NEVER
    due: int = NEVER
    met: bytes = b""


class KeyColumns:
    """A *code* stands for each name that was met.

    A name becomes a column when its first tick closes. Its *slot* is its place in a row.
    """

    # These follow from `active` and `state`, and `_arrange` sets them.
    slots: Ints  # by code; `NO_SLOT` for a name that is no column
    columns: tuple[str, ...]  # by slot
    kinds: tuple[str, ...]  # by slot
    is_cumulative: Flags  # by slot
    is_delta: Flags  # by slot
    spans: Floats  # by slot: the number at which it wraps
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
        self.trials = Trials()
        self.starts = Starts()
        self.has_forgotten = False  # some names, which `forget_unused` would free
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
        added["kind"] = [_KINDS.index(kind.partition(STARTED)[0]) for kind in new.values()]
        added["value"] = np.nan
        self.state = np.concatenate([self.state, added])
        self.trials.grow(len(self.names))
        self._arrange()

    def are_new(self, names: Sequence[str]) -> Flags:
        return np.array([name not in self._codes for name in names], np.bool_)

    def slot_of(self, name: str) -> int:
        code = self._codes.get(name)
        return NO_SLOT if code is None else self.slots.item(code)

    def forget_unused(self, in_use: Ints, keeps_seen: bool = False) -> Ints:
        """Keep only the columns and the names of these codes. Returns each old code's new one."""
        self.has_forgotten = False
        is_kept = self.slots != NO_SLOT
        if keeps_seen:
            is_kept |= self.state["seen"] != _UNSEEN
        is_kept[in_use] = True
        new_codes = np.cumsum(is_kept) - 1
        self.names = [name for name, kept in zip(self.names, is_kept, strict=True) if kept]
        self._codes = {name: code for code, name in enumerate(self.names)}
        self.state = self.state[is_kept]
        self.trials.began = self.trials.began[is_kept]
        latest = self.starts.latest
        self.starts.latest = {name: latest[name] for name in self.names if name in latest}
        self.active = new_codes[self.active]
        self._arrange()
        return new_codes

    def judge(self, samples: SampleChunk) -> None:
        """Settle on some first samples the kinds and the centres of angles that are still open."""
        state = self.state
        kinds = state["kind"][samples.codes]
        if not ((kinds == _AUTO) | (kinds == _ANGLE) | (kinds == _PAIRED)).any():
            return

        order = np.lexsort((samples.values, samples.times, samples.codes))
        runs = runs_of(samples.values[order], samples.codes[order])
        codes = np.unique(samples.codes).tolist()
        present = {self.names[code] for code in codes}
        for code, values in zip(codes, runs, strict=True):
            if state["kind"][code] == _PAIRED:
                partner = re.sub(r"_count(\{|$)", r"_sum\1", self.names[code], count=1)
                state["kind"][code] = _COUNTER if partner in present else _AUTO
            if state["kind"][code] == _AUTO:
                is_counter = looks_cumulative(values) or is_idle_total(self.names[code], values)
                state["kind"][code] = _COUNTER if is_counter else _GAUGE
                state["guessed"][code] = True
            elif state["kind"][code] == _ANGLE and np.isnan(state["value"][code]):
                state["value"][code] = _centre_of(values)

    def take_as_counter(self, name: str) -> None:
        """Overrule the guess at a name that is no column yet."""
        state = self.state[self._codes[name]]
        if state["guessed"] or state["kind"] in (_AUTO, _PAIRED):
            state["kind"] = _COUNTER
            state["guessed"] = True

    def admit(self, samples: SampleChunk, tick: int, every: int) -> None:
        """Make columns of the new names among one tick's samples, as far as there is room.

        Columns that have long been unseen, or have failed their trial, retire first. `every` is a
        tick's length in microseconds.
        """
        seen = self.state["seen"]
        newcomers = samples.take(self.slots[samples.codes] == NO_SLOT)
        new_codes = sorted(set(newcomers.codes.tolist()), key=self.names.__getitem__)
        never_seen = [code for code in new_codes if seen[code] == _UNSEEN]
        seen[samples.codes] = tick

        staying = self._retire(tick, every, len(new_codes))
        is_staying = np.isin(np.arange(len(self.names)), staying)
        waiting = set(self.trials.begin(self.names, never_seen, is_staying, tick))
        ready = [code for code in new_codes if code not in waiting]

        admitted = np.array(ready[: MAX_COLUMNS - len(staying)], np.int64)
        if len(admitted):
            self.judge(newcomers.take(np.isin(newcomers.codes, admitted)))
        self.active = np.append(staying, admitted)
        self._arrange()
        self.trials.schedule(self.slots != NO_SLOT, every)

    def _retire(self, tick: int, every: int, coming: int) -> Ints:
        """Return the codes of the columns that stay."""
        seen = self.state["seen"]
        has_failed, is_forgotten = self.trials.end(
            self.names, seen, self.slots != NO_SLOT, tick, every
        )
        patience = _RETIRED_AFTER_TICKS
        if len(self.active) + coming <= MAX_COLUMNS:  # so nothing need go to make room
            patience = max(patience, _RETIRED_AFTER // every)
        is_retired = has_failed[self.active]
        if coming:
            is_retired |= tick - seen[self.active] > patience

        retired = self.active[is_retired]
        self.state["value"][retired] = np.nan
        self.state["rises"][retired] = 0
        seen[is_forgotten] = _UNSEEN
        self.has_forgotten |= bool(is_forgotten.any())
        return self.active[~is_retired]

    def move_to(self, tick: int, forgets_counts: bool) -> None:
        """Ticks are counted anew from this one. After a setback, no rate can span the break."""
        seen = self.state["seen"]
        self.trials.move_to(seen, tick)
        seen[seen != _UNSEEN] = tick
        self._listing = None
        if forgets_counts:
            self.state["value"][self.state["kind"] != _ANGLE] = np.nan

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
            trials = self.trials
            on_trial = np.flatnonzero(trials.began != NEVER)
            began = dict(zip(on_trial.tolist(), trials.began[on_trial].tolist(), strict=True))
            listing = _Listing(
                self.names,
                self.active.tolist(),
                began,
                trials.born,
                trials.due,
                trials.met.tobytes(),
            )
            self._listing = msgspec.msgpack.encode(listing)
        return self._listing, self.state.tobytes()

    def restore(self, listing: bytes, state: bytes) -> None:
        stored = msgspec.msgpack.decode(listing, type=_Listing)
        self.names = stored.names
        self.trials.grow(len(self.names))
        self.trials.began[list(stored.trials)] = list(stored.trials.values())
        self.trials.born = stored.born if stored.active or stored.trials else None
        self.trials.due = stored.due
        self.trials.met = np.frombuffer(stored.met, "<u4")
        self._codes = {name: code for code, name in enumerate(self.names)}
        self.state = np.frombuffer(state, STATE).copy()
        self.active = np.array(stored.active, np.int64)
        self._arrange()

    def _arrange(self) -> None:
        kinds = self.state["kind"][self.active]
        self._listing = None
        self.slots = np.full(len(self.names), NO_SLOT)
        self.slots[self.active] = np.arange(len(self.active))
        self.columns = tuple(self.names[code] for code in self.active.tolist())
        is_wrapping = kinds == _WRAPPING
        kinds[is_wrapping] = _COUNTER
        self.kinds = tuple(_KINDS[kind] for kind in kinds.tolist())
        self.is_cumulative = (kinds == _COUNTER) | (kinds == _MEAN)
        self.is_delta = kinds == _DELTA
        self.spans = np.where(self.is_cumulative, SPAN_OF_64_BITS, np.inf)
        self.spans[is_wrapping] = SPAN_OF_32_BITS
        self.update_followed()
        self._sum_slots = np.flatnonzero(kinds == _MEAN)
        self._count_slots = np.array(
            [self._count_slot(slot) for slot in self._sum_slots.tolist()], np.int64
        )

    def _count_slot(self, sum_slot: int) -> int:
        """The slot of `took.count{...}`, given that of `took.mean{...}`."""
        return self.slot_of(re.sub(r"mean(\{|$)", r"count\1", self.columns[sum_slot], count=1))


def _centre_of(degrees: Floats) -> int:
    """The mean direction, from -45 up to 315, so that one near north is near 0."""
    centre = np.angle(np.exp(1j * np.radians(degrees)).sum(), deg=True)
    return (round(centre) + 45) % 360 - 45
