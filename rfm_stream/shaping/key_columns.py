"""One key's columns, and the cells that its samples make.

A gauge's cell is the mean of its tick's samples, and a counter's the rate up to the last of them.
Columns stand in the order in which they appeared in event time, and by name within a tick. One
whose kind was guessed wrongly leaves for a tick, so that its baseline begins anew.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.blocks import ANGLE, AUTO, COUNTER, GAUGE, MEAN, SECOND
from rfm_stream.shaping.cadence import Grid, runs_of
from rfm_stream.shaping.open_samples import Spanned
from rfm_stream.shaping.rates import LATER_RISES, RISES_SINCE_RESTART, looks_cumulative, steps

MAX_COLUMNS = 5000
_RETIRED_AFTER = 7 * 86_400 * SECOND  # unseen, and for at least so many ticks:
_RETIRED_AFTER_TICKS = 100
_SPARSEST = 8  # cells a sample
_SLAB_CELLS = 2**20
_FIRST_LOOK = 8192  # samples that are searched for a new name, doubling while there is none
_KINDS = (GAUGE, COUNTER, ANGLE, AUTO, MEAN)
_GAUGE, _COUNTER, _ANGLE, _AUTO, _MEAN = range(5)
_STATE = np.dtype(
    [
        ("kind", "i1"),
        ("guessed", "?"),  # so its kind may still change
        ("rises", "<i4"),
        ("seen", "<i8"),  # its last tick
        ("time", "<i8"),
        ("value", "<f8"),  # a counter's last, or an angle's centre
    ]
)


class Ticked(NamedTuple):
    """Samples in the order of their ticks."""

    ticks: Ints
    times: Ints
    codes: Ints
    values: Floats
    origins: Ints

    def take(self, chosen: slice | Ints | Flags) -> "Ticked":
        return Ticked(*(each[chosen] for each in self))  # type: ignore[arg-type]


class Slab(NamedTuple):
    """The rows of a run of ticks in which the columns stay as they are."""

    columns: tuple[str, ...]
    kinds: tuple[str, ...]
    ticks: Ints
    cells: Floats
    origins: Ints
    refused: Ticked | None  # for want of room for their columns


class KeyColumns:
    """A code stands for each name that was met. A column is a name that has had a tick."""

    _listing: bytes | None
    _cumulative: Flags  # by place
    _followed: Ints  # the places of counters, and of columns that may yet prove to be
    _sums: Ints  # and of histograms' sums,
    _counts: Ints  # with those of their counts

    def __init__(self) -> None:
        self.names: list[str] = []
        self.crowded = False  # some cell has had several samples
        self._codes: dict[str, int] = {}
        self._state = np.zeros(0, _STATE)
        self._arrange(np.empty(0, np.int64))

    def codes_of(self, names: Sequence[str], kinds: Sequence[str]) -> Ints:
        try:
            return np.array([self._codes[name] for name in names], np.int64)
        except KeyError:
            new = {n: kind for n, kind in zip(names, kinds, strict=True) if n not in self._codes}
        added = np.zeros(len(new), _STATE)
        added["kind"], added["value"] = [_KINDS.index(kind) for kind in new.values()], np.nan
        self._codes.update(
            zip(new, range(len(self.names), len(self.names) + len(new)), strict=True)
        )
        self.names += new
        self._state = np.concatenate([self._state, added])
        self._arrange(self._active)
        return self.codes_of(names, kinds)

    def knows(self, name: str) -> bool:
        return name in self._codes

    def forget_unused(self, in_use: Ints) -> Ints:
        """Keep only the columns and these. Returns each old code's new one."""
        is_kept = self.slots >= 0
        is_kept[in_use] = True
        renumbered = np.cumsum(is_kept) - 1
        self.names = [name for name, kept in zip(self.names, is_kept, strict=True) if kept]
        self._codes = {name: code for code, name in enumerate(self.names)}
        self._state = self._state[is_kept]
        self._arrange(renumbered[self._active])
        return renumbered

    def judge(self, times: Ints, codes: Ints, values: Floats) -> None:
        """Settle the kinds and centres that are still open, on some first samples."""
        state, kinds = self._state, self._state["kind"][codes]
        if not ((kinds == _AUTO) | (kinds == _ANGLE)).any():
            return
        order = np.lexsort((values, times, codes))
        distinct = np.unique(codes).tolist()
        for code, own in zip(distinct, runs_of(values[order], codes[order]), strict=True):
            if state["kind"][code] == _AUTO:
                state["kind"][code] = _COUNTER if looks_cumulative(own) else _GAUGE
                state["guessed"][code] = True
            elif state["kind"][code] == _ANGLE and np.isnan(state["value"][code]):
                centre = np.angle(np.exp(1j * np.radians(own)).sum(), deg=True)
                state["value"][code] = (round(centre) + 45) % 360 - 45

    def usual_rows(self, parts: list[Spanned], grid: Grid) -> tuple[Ints, Floats, Ints] | None:
        """Times, cells and origins as `slabs` gives them, if a kernel can: where the columns stay
        as they are, no cell has two samples, and most have one."""
        from rfm_stream.shaping import kernels

        start, every = grid.start_of(min(part.span.first for part in parts)), grid.every
        first = (start - grid.border) // every
        shape = (max(part.span.last for part in parts) - start) // every + 1, len(self._active)
        most = _SPARSEST * sum(len(part.samples.times) for part in parts)
        if not 0 < shape[0] * shape[1] <= most or ANGLE in self.kinds:
            return None
        cells, cell_times = np.empty(shape), np.empty(shape, np.int64)
        times, origins = np.empty((2, len(cells)), np.int64)
        for at, (samples, _) in enumerate(parts):
            if not kernels.fill_cells(
                *samples, self.slots, start, every, at == 0, cells, cell_times, origins
            ):
                return None
        state = np.frombuffer(bytearray(self._state.tobytes()), _STATE)
        if not kernels.follow_columns(
            cells, cell_times, first, self._active, self._cumulative, state
        ):
            return None
        self._state = state
        self._followed = (self._cumulative | state["guessed"][self._active]).nonzero()[0]
        self._divide_sums(cells)
        time = first * grid.every + grid.phase
        count = kernels.drop_empty_rows(cells, origins, time, grid.every, times)
        return times[:count], cells[:count], origins[:count]

    def slabs(self, samples: Ticked, every: int) -> Iterator[Slab]:
        ticks, start, look = samples.ticks, 0, _FIRST_LOOK
        switching = np.empty(0, np.int64)
        while start < len(ticks):
            first, most = ticks.item(start), _SLAB_CELLS // (len(self._active) + 1)
            last = min(ticks.item(min(start + look, len(ticks)) - 1), first + most)
            stop_at = _after(ticks, last) if len(self._active) < len(self.names) else start
            new = np.flatnonzero(self.slots[samples.codes[start:stop_at]] < 0)
            look *= 2
            if len(new) or len(switching):  # a tick at which columns come or go stands alone
                last = first if len(switching) else max(ticks.item(start + new[0]) - 1, first)
                look = _FIRST_LOOK
            end, refused = _after(ticks, last), None
            run = samples.take(slice(start, end))
            if len(switching):
                run = run.take(~np.isin(run.codes, switching))
            if len(new) and (self.slots[run.codes] < 0).any():
                self._admit(run, every)
                if (is_out := self.slots[run.codes] < 0).any():
                    run, refused = run.take(~is_out), run.take(is_out)
            slab, wrong, stop = self._slab(run, refused)
            if stop is None:
                start, switching = end, wrong
                yield slab
            else:
                start, switching = _after(ticks, stop - 1), np.append(switching, wrong)
                yield slab._replace(refused=None)
                self._switch(wrong)

    def _admit(self, tick: Ticked, every: int) -> None:
        """Make columns of the new names of one tick, as far as there is room."""
        state, now, active = self._state, tick.ticks.item(0), self._active
        newcomers = tick.take(self.slots[tick.codes] < 0)
        new = sorted(set(newcomers.codes.tolist()), key=self.names.__getitem__)
        state["seen"][tick.codes] = now
        patience = _RETIRED_AFTER // every if len(active) + len(new) <= MAX_COLUMNS else 0
        is_gone = now - state["seen"][active] > max(patience, _RETIRED_AFTER_TICKS)
        gone, active = active[is_gone], active[~is_gone]
        state["value"][gone], state["rises"][gone] = np.nan, 0
        admitted = np.array(new[: MAX_COLUMNS - len(active)], np.int64)
        if len(admitted):
            self.judge(*newcomers.take(np.isin(newcomers.codes, admitted))[1:4])
        if len(admitted) or len(gone):
            self._arrange(np.append(active, admitted))

    def _slab(self, run: Ticked, refused: Ticked | None) -> tuple[Slab, Ints, int | None]:
        """Up to a tick at which kinds prove wrong. Also returns their codes, and that tick."""
        is_first = np.ones(len(run.ticks), np.bool_)
        is_first[1:] = run.ticks[1:] != run.ticks[:-1]
        starts = np.flatnonzero(is_first)
        cells, wrong = self._cells(run, starts)
        done = starts.item(len(cells)) if len(wrong) else len(run.ticks)
        seen = self._state["seen"].copy()  # a field of records is slow to index
        seen[run.codes[:done]] = run.ticks[:done]
        self._state["seen"] = seen
        starts = starts[: len(cells)]
        ticks, origins = run.ticks[starts], np.maximum.reduceat(run.origins[:done], starts)
        if len(self._followed) and not (is_filled := (cells == cells).any(axis=1)).all():
            ticks, cells, origins = ticks[is_filled], cells[is_filled], origins[is_filled]
        slab = Slab(self.columns, self.kinds, ticks, cells, origins, refused)
        return slab, wrong, run.ticks.item(done) if len(wrong) else None

    def _cells(self, samples: Ticked, starts: Ints) -> tuple[Floats, Ints]:
        """`starts` has each tick's first sample."""
        width, times, values = len(self._active), samples.times, samples.values
        count, places = len(starts), self.slots.take(samples.codes)
        places += (width * np.arange(count)).repeat(np.diff(starts, append=len(times)))
        if ANGLE in self.kinds:
            own = self._state[samples.codes]
            turns = np.round((values - own["value"]) / 360)
            values = np.where(own["kind"] == _ANGLE, values - 360 * turns, values)
        means = lasts = _matrix(count, width, places, values)
        if np.count_nonzero(means == means) < len(places):
            self.crowded = True
            places, times, values, averages = _one_a_cell(places, times, values)
            means, lasts = (_matrix(count, width, places, each) for each in (averages, values))
        if not len(self._followed):
            return means, np.empty(0, np.int64)
        last_times = np.zeros((count, width), np.int64)
        last_times.ravel()[places] = times
        return self._with_rates(means, lasts, last_times)

    def _switch(self, codes: Ints) -> None:
        """A gauge that only rises becomes a counter, and a counter that dips a gauge for good."""
        state = self._state
        state["guessed"][codes] = was_gauge = state["kind"][codes] == _GAUGE
        state["kind"][codes] = np.where(was_gauge, _COUNTER, _GAUGE)
        self._arrange(self._active[~np.isin(self._active, codes)])

    def dump(self) -> tuple[bytes, bytes]:
        """What seldom changes, and what changes with each tick."""
        if self._listing is None:
            self._listing = msgspec.msgpack.encode((self.names, self._active.tolist()))
        return self._listing, self._state.tobytes()

    def restore(self, listing: bytes, state: bytes) -> None:
        self.names, active = msgspec.msgpack.decode(listing, type=tuple[list[str], list[int]])
        self._codes = {name: code for code, name in enumerate(self.names)}
        self._state = np.frombuffer(state, _STATE).copy()
        self._arrange(np.array(active, np.int64))

    def _with_rates(self, means: Floats, lasts: Floats, times: Ints) -> tuple[Floats, Ints]:
        slots, state = self._followed, self._state
        codes = self._active[slots]
        own = state[codes]
        found = steps(lasts[:, slots], times[:, slots], own["value"], own["time"])
        is_counter = _is_cumulative(own["kind"])
        rises = own["rises"] + np.cumsum(found.rises, axis=0)
        restarts = found.falls & ~found.dips & is_counter
        if restarts.any():
            rises -= np.maximum.accumulate(rises * restarts, axis=0)
        has_fallen = np.logical_or.accumulate(found.falls, axis=0) & ~is_counter
        dips = found.dips & (rises >= RISES_SINCE_RESTART)
        is_wrong = np.where(is_counter, dips, (rises >= LATER_RISES) & ~has_fallen)
        is_wrong &= own["guessed"]
        count, switching = len(means), codes[:0]
        if is_wrong.any():
            count = int(is_wrong.any(axis=1).argmax())
            switching = codes[is_wrong[count]]
        means[:, slots[is_counter]] = found.rates[:, is_counter]
        self._divide_sums(means)
        if count:
            last = count - 1
            own["value"], own["time"] = found.latest_values[last], found.latest_times[last]
            own["rises"] = np.minimum(rises[last], LATER_RISES)
            own["guessed"] &= ~has_fallen[last]
            state[codes] = own
            self._followed = slots[is_counter | own["guessed"]]
        return means[:count], switching

    def _divide_sums(self, rates: Floats) -> None:
        if len(self._sums):
            counts = np.where(self._counts < 0, 0, rates[:, self._counts])
            rates[:, self._sums] /= np.where(counts > 0, counts, np.nan)

    def _arrange(self, active: Ints) -> None:
        own = self._state[active]
        self._active = active
        self._listing = None
        self.slots = np.full(len(self.names), -1)  # each code's place in a row
        self.slots[active] = np.arange(len(active))
        self.columns = tuple(self.names[code] for code in active.tolist())
        self.kinds = tuple(_KINDS[kind] for kind in own["kind"].tolist())
        self._cumulative = _is_cumulative(own["kind"])
        self._followed = np.flatnonzero(self._cumulative | own["guessed"])
        self._sums = np.flatnonzero(own["kind"] == _MEAN)
        slot_of = {name: slot for slot, name in enumerate(self.columns) if len(self._sums)}
        counts = (re.sub(r"mean(\{|$)", r"count\1", self.columns[at], count=1) for at in self._sums)
        self._counts = np.array([slot_of.get(name, -1) for name in counts], np.int64)


def _is_cumulative(kinds: np.ndarray) -> Flags:
    return (kinds == _COUNTER) | (kinds == _MEAN)


def _after(ticks: Ints, tick: int) -> int:
    return int(ticks.searchsorted(tick, "right"))


def _matrix(count: int, width: int, places: Ints, values: Floats) -> Floats:
    matrix = np.full((count, width), np.nan)
    matrix.ravel()[places] = values
    return matrix


def _one_a_cell(places: Ints, times: Ints, values: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Each cell's place, last time, last value and mean. Equal values give exactly that value."""
    order = np.lexsort((values, times, places))
    places, times, values = places[order], times[order], values[order]
    starts = np.flatnonzero(np.diff(places, prepend=-1))
    counts = np.diff(starts, append=len(places))
    ends = starts + counts - 1
    halves = (values / 2 - np.repeat(values[ends], counts) / 2) / np.repeat(counts, counts)
    shift = np.add.reduceat(halves, starts)
    return places[ends], times[ends], values[ends], values[ends] + shift + shift
