"""The stage of `watch` that finds incidents in the rows of its keys.

What was learnt is stored as a snapshot and a log of rows, for each key.
What was announced is stored apart, whenever it changes. A restore replays the log into the model
alone, so it can neither swallow an incident nor repeat one.
"""

from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

from rfm_stream.blocks import SECOND
from rfm_stream.detection import stored, tuning, version_1
from rfm_stream.detection.detector import Detector
from rfm_stream.engine.bound_task import RESULT_FORMAT
from rfm_stream.engine.samples.keys.batch import Census, KeyBatch, KeyStage, KeyWork, RestoredKey
from rfm_stream.engine.samples.keys.logged import LoggedModel
from rfm_stream.engine.samples.keys.rules import KeyRules
from rfm_stream.engine.samples.keys.succession import Succession
from rfm_stream.engine.samples.models.row_log import dump_group, load_group, load_rows
from rfm_stream.engine.state.pieces import Change, PieceSet
from rfm_stream.engine.state.stored import DETECTOR_FORMAT
from rfm_stream.shaping.options import seconds_of
from rfm_stream.shaping.ticks import Pieces
from rfm_stream.shaping.times import rfc3339
from rfm_stream.tasks.series import Series

_WHOLE = "all"  # the name of a set's only piece
_SHRUNK = 0.8  # a model that has lost so many columns is written again, to free their room
_FIRST_DETECTOR = "series."  # how its pieces began


def series_task(season: str, min_score: float, accept_after: str | None, timezone: str) -> Series:
    """Build the task of `watch` from its options, whose durations are text such as "6h"."""
    cycle: str | float = season.strip().lower()
    if cycle not in ("auto", "none"):
        cycle = seconds_of("--season", season)
    patience = None if accept_after is None else seconds_of("--accept-after", accept_after)
    return Series(season=cycle, min_score=min_score, accept_after=patience, timezone=timezone)


class _Kept:
    """What is stored of one key."""

    __slots__ = ("announced", "learnt", "outdated", "saved_bytes")

    def __init__(self, key: str) -> None:
        self.learnt = LoggedModel(key, "learnt.", "rows.", DETECTOR_FORMAT)
        self.announced = PieceSet(key, "announced.", DETECTOR_FORMAT)
        self.outdated: list[Change] = []  # deletes the first detector's pieces, at the next save
        self.saved_bytes = 0  # of the model, at its largest since the last snapshot


class DetectionStage(KeyStage):
    """With `traced`, rows also give their expected bands, for plots."""

    def __init__(
        self, rules: KeyRules, task: Series, job: str | None, traced: bool = False
    ) -> None:
        self._rules = rules
        self._task = task
        self._job = job
        self._traced = traced
        self._detector = Detector(task.options, job)
        self._kept: dict[str, _Kept] = {}
        self._groups: set[str] = set()  # those among them that stand for a group

    def restore(self, keys: Sequence[RestoredKey]) -> None:
        for restored in keys:
            key = restored.key
            kept = self._kept[key] = _Kept(key)
            if restored.is_group:
                self._groups.add(key)
            self._convert_first_detector(restored, kept)

            snapshot, log = kept.learnt.take(restored.pieces)
            if snapshot:
                self._detector.restore(key, stored.load_learnt(snapshot[_WHOLE]))
            self._detector.replay([rows for entry in log for rows in load_group(entry)])
            if key not in self._detector:
                continue

            kept.saved_bytes = self._detector.nbytes(key)
            announcer = self._detector.announcer(key)
            if announced := kept.announced.take_own(restored.pieces):
                announcer.open = stored.load_announced(announced[_WHOLE])
            restored.open_deviations = announcer.messages()
            if self._rules.results.on_restore and not restored.is_group:
                restored.result = self._result(key)

    def prepare(self, batch: KeyBatch) -> None:
        for work in batch.works:
            if work.key not in self._kept:
                self._kept[work.key] = _Kept(work.key)
                if work.is_group:
                    self._groups.add(work.key)
        self._detector.tidy()
        placed = iter(self._detector.place(rows for work in batch.works for rows in work.rows))
        for work in batch.works:
            work.placed = [next(placed)._replace(company=work.company) for _ in work.rows]

    def process(self, batch: KeyBatch) -> None:
        works = [work for work in batch.works if work.key in self._detector]
        windows_before = [self._detector.standing(work.key).sequence for work in works]
        Succession(self._detector, batch.works, self._traced).judge()

        for work, before in zip(works, windows_before, strict=True):
            outcome = work.outcome
            outcome.incidents += [each.message for each in work.news if each.is_published]
            if work.is_group:
                continue

            standing = self._detector.standing(work.key)
            outcome.windows = standing.sequence - before
            work.standing.sequence = standing.sequence
            work.standing.stored = standing.stored
            if self._rules.is_result_due(work, batch.moment, standing.sequence):
                outcome.results.append(self._result(work.key, batch.moment.notes))

    def save(self, batch: KeyBatch) -> None:
        for work in batch.works:
            kept = self._kept[work.key]
            if work.expired:
                work.changes += [*kept.outdated, *kept.learnt.replace({})]
                work.changes += kept.announced.replace({})
            elif self._rules.durable and (work.rows or work.news):
                self._save_key(work, kept)

    def forget(self, keys: Collection[str]) -> None:
        for key in keys:
            del self._kept[key]
            self._groups.discard(key)
            if key in self._detector:
                self._detector.forget(key)

    def measure(self, census: Census) -> None:
        totals = self._detector.totals(uncounted=self._groups)
        keys = len(self._kept) - len(self._groups)
        census.held_bytes += totals.nbytes
        census.stored_windows += totals.stored_windows
        census.store_capacity += tuning.STORE * keys
        census.learning_keys += keys - totals.judged_keys
        census.open_deviations += totals.open_incidents

    def _save_key(self, work: KeyWork, kept: _Kept) -> None:
        snapshot = partial(self._snapshot, work.key)
        model_bytes = self._detector.nbytes(work.key)
        has_shrunk = model_bytes < _SHRUNK * kept.saved_bytes
        kept.saved_bytes = model_bytes if has_shrunk else max(kept.saved_bytes, model_bytes)
        if kept.outdated or has_shrunk or work.born is not None:
            work.changes += [*kept.outdated, *kept.learnt.replace(snapshot())]
            kept.outdated = []
        elif work.rows:
            work.changes += kept.learnt.save([dump_group(work.rows)], model_bytes, snapshot)

        incidents = self._detector.announcer(work.key).open
        if incidents or len(kept.announced):
            announced: Pieces = {_WHOLE: stored.dump_announced(incidents)} if incidents else {}
            work.changes += kept.announced.replace(announced)

    def _snapshot(self, key: str) -> Pieces:
        return {_WHOLE: stored.dump_learnt(self._detector.learnt(key))}

    def _convert_first_detector(self, restored: RestoredKey, kept: _Kept) -> None:
        """It wrote its model with each incident, so its log holds nothing that it announced."""
        old = LoggedModel(restored.key, "model.", "log.")
        snapshot, log = old.take(restored.pieces)
        kept.outdated = old.replace({})
        if snapshot:
            pieces = {name.removeprefix(_FIRST_DETECTOR): data for name, data in snapshot.items()}
            options = self._task.options
            learnt, announced = version_1.convert(pieces, options.cycle, options.patience)
            if learnt:
                self._detector.restore(restored.key, learnt)
                self._detector.announcer(restored.key).open = announced
        self._detector.replay([load_rows(entry) for entry in log])

    def _result(self, key: str, notes: Sequence[str] = ()) -> dict[str, Any]:
        standing = self._detector.standing(key)
        fields = self._detector.fields(key)
        return {
            "format": RESULT_FORMAT,
            "job": self._job,
            "key": key or None,
            "task": Series.name,
            "time": rfc3339(standing.last),
            "every": standing.every / SECOND,
            **fields,
            "notes": [*notes, *fields["notes"]],
        }
