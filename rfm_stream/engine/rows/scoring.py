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
from rfm_stream.engine.floods import FloodWatch
from rfm_stream.engine.intake import Group
from rfm_stream.engine.protocols import Sink, partition_number
from rfm_stream.engine.rows.estimate_stage import EstimateStage
from rfm_stream.engine.stages import RunContext
from rfm_stream.engine.staleness import refresh_after
from rfm_stream.formats.output.encoding import decode, is_result
from rfm_stream.formats.output.outliers import OutlierEncoder, OutlierOrigin, PlacedRows
from rfm_stream.tasks.base import Scorer


class _Baseline(NamedTuple):
    """A result, made ready for scoring."""

    scorer: Scorer
    threshold: float
    sequence: int


class Scoring:
    """Knows the result that each key's rows are judged by, and flags those beyond its threshold."""

    def __init__(self, bound: BoundTask, sink: Sink, context: RunContext) -> None:
        self._bound = bound
        self._sink = sink
        self._outbox = context.outbox
        self._status = context.status

        settings = context.settings
        source = settings.source if settings.state else None
        self._encoder = OutlierEncoder(bound.row_names, settings.to_format, source)
        self._floods = FloodWatch(bound.row_names, bound.window, bound.sensitivity)

        # A result stays as it came, as a message or as fields, until a row of its key needs it.
        self._results: dict[str, _Baseline | bytes | Mapping[str, Any]] = {}
        self._published: set[str] = set()  # the keys whose result came from the job's topic
        self._stand_ins: dict[str, Stream] = {}  # for the others: this daemon's own windows

    def adopt(self, key: str, fields: Mapping[str, Any]) -> None:
        """Judge the key's next rows by this result."""
        self._results[key] = fields

    def adopt_published(
        self, messages: Mapping[bytes, bytes | None], stages: Iterable[EstimateStage]
    ) -> None:
        """Take results from the job's topic, where None withdraws one."""
        for message_key, message in messages.items():
            key = message_key.decode(errors="replace") if self._bound.keyed else ""
            if message is None:
                self.forget(key)
            elif is_result(message):
                self._results[key] = message
                self._published.add(key)
                self._stand_ins.pop(key, None)
        for stage in stages:
            self.release(stage)

    def release(self, stage: EstimateStage) -> None:
        """Score the rows that waited for a result which now exists."""
        ready = [key for key in stage.unscored.queues if key in self._results]
        for key in ready:
            self._score(stage, key, np.empty((0, self._bound.width)), np.empty(0, np.int64))

    def forget(self, key: str) -> None:
        self._results.pop(key, None)
        self._published.discard(key)
        self._stand_ins.pop(key, None)
        self._floods.forget(key)

    def drop_unpublished(self) -> None:
        """Forget the results that were made here, since the work behind them will be done again."""
        self._results = {key: self._results[key] for key in self._published}
        self._stand_ins.clear()

    def score_relayed(self, stage: EstimateStage, group: Group, estimates: Floats) -> None:
        """Until the job publishes a result for a key, fuse this daemon's windows of it."""
        if group.key in self._published:
            self._score(stage, group.key, group.rows, group.positions)
            return
        fuse = partial(self._extend_stand_in, group.key)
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
        key = group.key
        fused = 0  # windows
        scored = 0  # rows
        while fused < len(estimates):
            due = self._windows_until_refresh(key, stream)
            part = estimates[fused : fused + due]
            fused += len(part)

            end = group.first_end + (fused - 1) * self._bound.window
            self._score(stage, key, group.rows[scored:end], group.positions[scored:end])
            scored = end

            stream = fuse(part)
            if len(part) == due:
                with self._status.timing("score"):
                    self.adopt(key, stream.baseline())
        self._score(stage, key, group.rows[scored:], group.positions[scored:])

    def _extend_stand_in(self, key: str, estimates: Floats) -> Stream:
        if key not in self._stand_ins:
            self._stand_ins[key] = Stream(self._bound, key)
        self._stand_ins[key].extend(estimates)
        return self._stand_ins[key]

    def _windows_until_refresh(self, key: str, stream: Stream | None) -> int:
        if stream is None:
            return 1
        baseline = self._baseline(key)
        if baseline is None:
            return 1
        # A stand-in gets that far only in a backlog, where published results lag by much more.
        store = None if key in self._stand_ins else self._bound.store
        return max(refresh_after(baseline.sequence, store) - stream.sequence, 1)

    def _baseline(self, key: str) -> _Baseline | None:
        result = self._results.get(key)
        if result is None or isinstance(result, _Baseline):
            return result
        fields = decode(result) if isinstance(result, bytes) else result
        scorer = self._bound.task.scorer(fields)
        baseline = _Baseline(scorer, fields["threshold"], fields["sequence"])
        self._results[key] = baseline
        return baseline

    def _score(self, stage: EstimateStage, key: str, rows: Floats, positions: Ints) -> None:
        with self._status.timing("score"):
            baseline = self._baseline(key)
            if baseline is None:
                stage.unscored.add(key, np.column_stack([positions, rows]))
                return
            if key in stage.unscored.queues:
                held = stage.unscored.remove(key)
                positions = np.concatenate([held[:, 0].astype(np.int64), positions])
                rows = np.concatenate([held[:, 1:], rows])
            if len(rows):
                self._flag(stage.name, key, baseline, rows, positions)

    def _flag(
        self, partition: str, key: str, baseline: _Baseline, rows: Floats, positions: Ints
    ) -> None:
        tally = self._outbox.pending.tally
        tally.scored += len(rows)
        origin = OutlierOrigin(
            message_key=self._outbox.message_key(key),
            key=key if self._bound.keyed else None,
            partition=partition_number(partition),
            sequence=baseline.sequence,
        )
        outliers = self._encoder.flag_rows(
            baseline.scorer,
            baseline.threshold,
            PlacedRows(rows, positions),
            origin,
            watch=partial(self._floods.see, key),
        )
        if outliers:
            tally.outliers += len(outliers.ends)
            self._outbox.send(self._sink, outliers)
