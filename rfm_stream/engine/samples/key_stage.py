"""The keys of one partition: their open ticks, their models, and the state of both.

A model is large and a tick is small. So a checkpoint logs the new rows, and only now and then is
the model written and the log dropped. Restoring replays the log, whose outputs went out before.
"""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import msgspec

from rfm_stream.blocks import SECOND, Rejection
from rfm_stream.engine.estimate_stage import KEY_LIMIT
from rfm_stream.engine.protocols import Entries
from rfm_stream.engine.samples.models import KeyModel, Outcome
from rfm_stream.engine.samples.row_log import dump_rows, load_rows
from rfm_stream.engine.samples.silence import Silence
from rfm_stream.engine.samples.watermarks import Watermarks
from rfm_stream.engine.state.pieces import Change, PieceSet, stored_pieces
from rfm_stream.engine.state.stored import (
    FORMAT,
    PROGRESS,
    STANDING,
    KeyStanding,
    Progress,
    dump,
    load,
)
from rfm_stream.shaping.keys import KeySamples
from rfm_stream.shaping.ticks import KeyRows, TickTable, Timing

log = logging.getLogger(__name__)

_CROWDED, _CROWDING_ROWS = 1.5, 20  # samples a cell, over so many rows
_MOST_LOGGED, _LEAST_LOG_BYTES = 128, 64 * 1024
_LOG_GROWTH = 2  # times the model's size
_KEY_BYTES = 5000  # the objects behind one key


@dataclass(frozen=True)
class KeyRules:
    """What the keys of a job share."""

    timing: Timing
    model: Callable[[str], KeyModel]
    silence: Callable[[KeyStanding, str], Silence] | None
    expiry: float | None
    durable: bool
    live: bool


class KeyState:
    def __init__(self, key: str, rules: KeyRules, pieces: Mapping[str, bytes] = {}) -> None:
        self.key, self._durable = key, rules.durable
        self.table, self.model = TickTable(key, rules.timing, compiled=True), rules.model(key)
        self._ticks, self._snapshot, self._log, self._own = (
            PieceSet(key, prefix) for prefix in ("ticks.", "model.", "log.", STANDING)
        )
        self.standing = KeyStanding(format=FORMAT)
        if pieces:
            self._restore(pieces)
        self.silence = rules.silence and rules.silence(self.standing, key)
        self.closed = (0, 0, 0)  # samples, cells and rows of late
        self.touched = False  # by samples, since the last checkpoint
        self.model_bytes = self.model.nbytes

    @property
    def nbytes(self) -> int:
        return self.table.nbytes + self.model_bytes + _KEY_BYTES

    @property
    def open_incidents(self) -> int:
        is_silent = self.standing.silent_since is not None and not self.standing.given_up
        return (self.model.incident is not None) + is_silent

    def tick_changes(self) -> list[Change]:
        self.standing.waiting = self.table.open.count
        return list(self._ticks.replace(self.table.pieces())) if self._durable else []

    def model_changes(self, rows: list[KeyRows], outcome: Outcome) -> Iterator[Change]:
        """On the thread that fed the model."""
        if outcome.windows or self.model.learning:
            self.model_bytes = self.model.nbytes
        if not (self._durable and rows):
            return
        room = max(_LOG_GROWTH * self.model_bytes, _LEAST_LOG_BYTES) - self._log.nbytes
        is_long = (
            len(self._log) + len(rows) > _MOST_LOGGED or sum(r.values.nbytes for r in rows) > room
        )
        # A later release may replay differently, and must not undo an incident that was told of.
        if is_long or outcome.incidents:
            yield from self._snapshot.replace(self.model.snapshot())
            yield from self._log.replace({})
            return
        for each in rows:
            yield from self._log.append(dump_rows(each))

    def standing_changes(self) -> Iterator[Change]:
        self.standing.sequence, self.standing.stored = self.model.sequence, self.model.stored
        return self._own.put("", dump(self.standing)) if self._durable else iter(())

    def deletions(self) -> Iterator[Change]:
        for pieces in (self._ticks, self._snapshot, self._log, self._own):
            yield from pieces.replace({})

    def _restore(self, pieces: Mapping[str, bytes]) -> None:
        self.standing = load(self._own.take_own(pieces)[""], KeyStanding)
        self.table.restore(self._ticks.take_own(pieces))
        if snapshot := self._snapshot.take_own(pieces):
            self.model.restore(snapshot)
        logged = self._log.take_own(pieces)
        for number in range(len(logged)):
            self.model.update(load_rows(logged[str(number)]), Outcome())


@dataclass
class KeyWork:
    """One key's share of a checkpoint."""

    state: KeyState
    rows: list[KeyRows]
    outcome: Outcome
    changes: list[Change] = field(default_factory=list)
    expired: bool = False


class KeyStage:
    def __init__(self, name: str, rules: KeyRules, entries: Entries) -> None:
        self.name, self._rules = name, rules
        self.progress = load(entries[PROGRESS], Progress) if PROGRESS in entries else Progress()
        self.watermarks = Watermarks()
        self._warned = False
        self.held = 0  # samples since the last checkpoint
        self.rejections: list[Rejection] = []
        self._saved = msgspec.structs.replace(self.progress)
        found = stored_pieces(entries)
        self.keys = {key: KeyState(key, rules, found.pop(key)) for key in sorted(found)}

    def add(self, samples: KeySamples, sent: float, refusal: Callable[[], str | None]) -> None:
        self.held += len(samples.times)
        state = self.keys.get(samples.key)
        if state is None:
            if samples.key and (cause := refusal()):
                self.rejections += samples.rejections(KEY_LIMIT, cause)
                return
            state = self.keys[samples.key] = KeyState(samples.key, self._rules)
        state.table.add(samples, sent)
        if state.silence:
            state.silence.note_samples(samples.times.item(0), self._quiet(state))
        state.standing.heard, state.touched = max(state.standing.heard, sent), True

    def close_ticks(self, now: float, final: bool) -> list[KeyWork]:
        """The keys that have something to do or to store."""
        found = [self._close(state, now, final) for state in list(self.keys.values())]
        self.held = 0
        return [work for work in found if work]

    def progress_changes(self, rejected: int) -> dict[str, bytes | None]:
        self.progress.rejected += rejected
        if self.progress == self._saved:
            return {}
        self._saved = msgspec.structs.replace(self.progress)
        return {PROGRESS: dump(self.progress)}

    def _close(self, state: KeyState, now: float, final: bool) -> KeyWork | None:
        table, marks, rules, quiet = state.table, self.watermarks, self._rules, self._quiet(state)
        expired = rules.expiry is not None and quiet > rules.expiry * SECOND
        open_before = table.open.count
        if final or expired:
            rows = table.close_all(now, more_may_come=rules.durable and not expired)
        else:
            rows = table.close(now, marks.watermark, marks.heard_by, quiet)
        self._note_crowding(state, open_before - table.open.count, rows)
        incidents = []
        if state.silence and table.grid:
            for each in rows:
                state.silence.note_rows(each)
            incidents = state.silence.messages(quiet, table.grid.every, rules.timing.grace)
            incidents += state.silence.abandon() if expired else []
        if not (state.touched or table.open.count != open_before or incidents or final or expired):
            return None
        self.rejections += table.rejections
        table.rejections, state.touched = [], False
        outcome = Outcome(incidents=incidents)
        state.standing.rows += sum(len(each.times) for each in rows)
        if expired:
            del self.keys[state.key]
            return KeyWork(state, rows, outcome, expired=True)
        return KeyWork(state, rows, outcome, state.tick_changes())

    def _note_crowding(self, state: KeyState, samples: int, rows: list[KeyRows]) -> None:
        """Averaging that nobody asked for may mean that two things are taken for one."""
        if not rows or self._warned or self._rules.timing.every:
            return
        samples += state.closed[0]
        cells = state.closed[1] + sum(each.values.size for each in rows)
        count = state.closed[2] + sum(len(each.times) for each in rows)
        state.closed = (samples, cells, count) if count < _CROWDING_ROWS else (0, 0, 0)
        if count < _CROWDING_ROWS:
            return
        if samples > _CROWDED * cells:
            self._warned = True
            log.warning(
                "%s has %.0f samples of a column in each tick of %g s, which are averaged: if they "
                "are of different things, tell them apart with --key or --names; or give --every",
                f"key {state.key!r}" if state.key else "the source",
                samples / cells,
                rows[-1].every / SECOND,
            )

    def _quiet(self, state: KeyState) -> int:
        return (
            round(SECOND * self.watermarks.quiet(state.standing.heard)) if self._rules.live else 0
        )
