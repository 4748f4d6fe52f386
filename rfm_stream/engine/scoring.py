"""Scores rows against their key's latest result, and sends on the outliers.

A row is judged by a result from earlier windows only. The exception is a key's first rows, which
wait for its first result.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.engine.bound_task import BoundTask, Stream
from rfm_stream.engine.estimate_stage import EstimateStage, Group
from rfm_stream.engine.floods import FloodWatch
from rfm_stream.engine.output.outbox import Outbox
from rfm_stream.engine.staleness import refresh_after
from rfm_stream.engine.status import Status
from rfm_stream.formats.output.encoding import decode, is_result
from rfm_stream.formats.output.outliers import OutlierEncoder
from rfm_stream.settings import Settings
from rfm_stream.tasks.base import Scorer
from rfm_stream.tuning import SENSITIVITY


class _Baseline(NamedTuple):
    scorer: Scorer
    threshold: float
    sequence: int


class Scoring:
    def __init__(
        self, bound: BoundTask, settings: Settings, outbox: Outbox, status: Status
    ) -> None:
        self._bound = bound
        self._outbox = outbox
        self._status = status
        source = settings.source if settings.state else None
        self._encoder = OutlierEncoder(bound.row_names, settings.to_format, source)
        sensitivity = getattr(bound.task, "sensitivity", SENSITIVITY)
        self._floods = FloodWatch(bound.row_names, bound.window, sensitivity)
        # A published result stays as it came until a row of its key needs it.
        self._models: dict[str, _Baseline | bytes | Mapping[str, Any]] = {}
        self._published: set[str] = set()
        self._stand_ins: dict[str, Stream] = {}

    def adopt(self, key: str, fields: Mapping[str, Any]) -> None:
        self._models[key] = fields

    def adopt_published(
        self, messages: Mapping[bytes, bytes | None], stages: Iterable[EstimateStage]
    ) -> None:
        for raw_key, message in messages.items():
            if message is not None and not is_result(message):
                continue
            key = raw_key.decode(errors="replace") if self._bound.keyed else ""
            self._drop_model(key)
            if message is None:
                self._floods.forget(key)
            else:
                self._models[key] = message
                self._published.add(key)
        for stage in stages:
            self.release(stage)

    def release(self, stage: EstimateStage) -> None:
        """Score the rows that waited for a result which now exists."""
        for key in [key for key in stage.unscored.queues if key in self._models]:
            self._score(stage, key, np.empty((0, self._bound.width)), np.empty(0, np.int64))

    def forget(self, key: str) -> None:
        self._drop_model(key)
        self._floods.forget(key)

    def _drop_model(self, key: str) -> None:
        self._models.pop(key, None)
        self._published.discard(key)
        self._stand_ins.pop(key, None)

    def drop_unpublished(self) -> None:
        """The work that they were fused from will be done again."""
        self._models = {key: self._models[key] for key in self._published}
        self._stand_ins.clear()

    def score_relayed(self, stage: EstimateStage, group: Group, estimates: Floats) -> None:
        """Until the job publishes a result for a key, fuse this daemon's windows of it."""
        if group.key in self._published:
            self._score(stage, group.key, group.rows, group.positions)
            return

        def fuse(part: Floats) -> Stream:
            if group.key not in self._stand_ins:
                self._stand_ins[group.key] = Stream(self._bound, group.key)
            self._stand_ins[group.key].extend(part)
            return self._stand_ins[group.key]

        self.score_and_fuse(stage, group, estimates, self._stand_ins.get(group.key), fuse)

    def score_and_fuse(
        self,
        stage: EstimateStage,
        group: Group,
        estimates: Floats,
        stream: Stream | None,
        fuse: Callable[[Floats], Stream],
    ) -> None:
        """Take turns, so that no row meets a result that its own window went into."""
        key, done, start = group.key, 0, 0
        while done < len(estimates):
            due = 1 if stream is None else max(self._next_refresh(key) - stream.sequence, 1)
            part = estimates[done : done + due]
            done += len(part)
            end = group.first_end + (done - 1) * self._bound.window
            self._score(stage, key, group.rows[start:end], group.positions[start:end])
            stream, start = fuse(part), end
            if len(part) == due:
                with self._status.timing("score"):
                    self.adopt(key, stream.baseline())
        self._score(stage, key, group.rows[start:], group.positions[start:])

    def _next_refresh(self, key: str) -> int:
        model = self._model(key)
        if model is None:
            return 0
        # A stand-in gets that far only in a backlog, where published results lag by much more.
        return refresh_after(model.sequence, None if key in self._stand_ins else self._bound.store)

    def _model(self, key: str) -> _Baseline | None:
        known = self._models.get(key)
        if known is None or isinstance(known, _Baseline):
            return known
        fields = decode(known) if isinstance(known, bytes) else known
        model = _Baseline(self._bound.task.scorer(fields), fields["threshold"], fields["sequence"])
        self._models[key] = model
        return model

    def _score(self, stage: EstimateStage, key: str, rows: Floats, positions: Ints) -> None:
        with self._status.timing("score"):
            model = self._model(key)
            if model is None:
                stage.unscored.add(key, np.column_stack([positions, rows]))
                return
            if key in stage.unscored.queues:
                held = stage.unscored.remove(key)
                rows = np.concatenate([held[:, 1:], rows])
                positions = np.concatenate([held[:, 0].astype(np.int64), positions])
            if len(rows):
                self._flag(stage.name, key, model, rows, positions)

    def _flag(
        self, partition: str, key: str, model: _Baseline, rows: Floats, positions: Ints
    ) -> None:
        outbox, watch = self._outbox, partial(self._floods.see, key)
        tally = outbox.pending.tally
        tally.scored += len(rows)
        if not outbox.sinks.outliers:
            flagged = model.scorer.measure(rows).distance > model.threshold
            watch(model.scorer, rows, flagged)
            tally.outliers += int(np.count_nonzero(flagged))
        elif batch := self._encoder.flag(
            model.scorer,
            model.threshold,
            rows,
            outbox.message_key(key),
            positions=positions,
            watch=watch,
            key=key if self._bound.keyed else None,
            partition=int(partition.rpartition("/")[2]),
            sequence=model.sequence,
        ):
            tally.outliers += len(batch.ends)
            outbox.send(outbox.sinks.outliers, batch)
