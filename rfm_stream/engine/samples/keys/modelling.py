"""The stage that gives each key's rows to its model, which finds incidents or makes results.

A model is large and a row is small. So a checkpoint logs the new rows, and only now and then is
the model written and the log dropped. Restoring replays the log, whose outputs went out before.

No other stage knows that there is a model for each key.
"""

from collections.abc import Collection, Sequence

from rfm_stream.engine.samples.keys.batch import (
    Census,
    Closing,
    KeyBatch,
    KeyStage,
    KeyWork,
    Moment,
    RestoredKey,
)
from rfm_stream.engine.samples.keys.rules import KeyRules
from rfm_stream.engine.samples.models.base import KeyModel, Outcome
from rfm_stream.engine.samples.models.row_log import dump_rows, load_rows
from rfm_stream.engine.state.pieces import PieceSet

_MOST_LOG_ENTRIES = 128
_LEAST_LOG_BYTES = 64 * 1024
_LOG_GROWTH = 2  # times the model's size


class _KeptModel:
    """One key's model, with what is stored of it."""

    def __init__(self, key: str, model: KeyModel) -> None:
        self.model = model
        self.nbytes = model.nbytes  # as last measured, since measuring takes a while
        self.snapshot = PieceSet(key, "model.")
        self.log = PieceSet(key, "log.")

    def restore(self, pieces: dict[str, bytes]) -> None:
        snapshot = self.snapshot.take_own(pieces)
        if snapshot:
            self.model.restore(snapshot)
        logged = self.log.take_own(pieces)
        for number in range(len(logged)):
            self.model.update(load_rows(logged[str(number)]), Outcome())
        self.nbytes = self.model.nbytes

    def save(self, work: KeyWork) -> None:
        # A later release may replay differently, and must not undo an incident that was told of.
        if work.outcome.incidents or not self._log_has_room(work):
            work.changes += self.snapshot.replace(self.model.snapshot())
            work.changes += self.log.replace({})
            return
        for rows in work.rows:
            work.changes += self.log.append(dump_rows(rows))

    def delete(self, work: KeyWork) -> None:
        work.changes += self.snapshot.replace({})
        work.changes += self.log.replace({})

    def _log_has_room(self, work: KeyWork) -> bool:
        if len(self.log) + len(work.rows) > _MOST_LOG_ENTRIES:
            return False
        new_bytes = sum(rows.values.nbytes for rows in work.rows)
        return self.log.nbytes + new_bytes <= max(_LOG_GROWTH * self.nbytes, _LEAST_LOG_BYTES)


class ModelStage(KeyStage):
    """Turns `rows` into an `outcome`: incidents for `watch`, results and outliers for `run`."""

    def __init__(self, rules: KeyRules) -> None:
        self._rules = rules
        self._keys: dict[str, _KeptModel] = {}

    def restore(self, keys: Sequence[RestoredKey]) -> None:
        for restored in keys:
            kept = self._add_key(restored.key)
            kept.restore(restored.pieces)
            if self._rules.results.on_restore:
                restored.result = kept.model.result()
            restored.open_deviation = kept.model.incident

    def process(self, batch: KeyBatch) -> None:
        for work in batch.works:
            kept = self._keys.get(work.key) or self._add_key(work.key)
            model = kept.model
            outcome = work.outcome

            for rows in work.rows:
                model.update(rows, outcome)
            if work.expired:
                model.abandon(outcome)
            elif batch.moment.closing is Closing.END_FOR_GOOD:
                model.finish(outcome)

            if self._is_result_due(model, work, batch.moment):
                result = model.result(batch.moment.notes)
                if result:
                    outcome.results.append(result)

            outcome.fault = model.fault
            work.standing.sequence = model.sequence
            work.standing.stored = model.stored

    def save(self, batch: KeyBatch) -> None:
        for work in batch.works:
            kept = self._keys[work.key]
            if work.expired:
                kept.delete(work)
                continue
            if work.outcome.windows or kept.model.learning:
                kept.nbytes = kept.model.nbytes
            if self._rules.durable and work.rows:
                kept.save(work)

    def forget(self, keys: Collection[str]) -> None:
        for key in keys:
            del self._keys[key]

    def measure(self, census: Census) -> None:
        for kept in list(self._keys.values()):
            model = kept.model
            census.held_bytes += kept.nbytes
            census.stored_windows += model.stored
            if model.learning:
                census.learning_keys += 1
            if model.incident is not None:
                census.open_deviations.append(model.incident)
            if not census.fault:
                census.fault = model.fault

    def _add_key(self, key: str) -> _KeptModel:
        self._keys[key] = _KeptModel(key, self._rules.new_model(key))
        return self._keys[key]

    def _is_result_due(self, model: KeyModel, work: KeyWork, moment: Moment) -> bool:
        wanted = self._rules.results
        outcome = work.outcome
        if work.expired or outcome.results:
            return False
        if wanted.on_news and outcome.has_news:
            return True
        if wanted.on_rows and work.rows:
            return True
        if wanted.at_end and moment.is_end:
            # A live job has published as it went, except for a key without a whole window.
            return not self._rules.live or not model.sequence
        return False
