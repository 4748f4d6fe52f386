"""Holds a job of rows to its limits on keys, memory and idleness, and sets their gauges."""

from collections.abc import Callable, Mapping

from rfm_stream.engine.limits import check_memory, key_refusal
from rfm_stream.engine.rows.estimate_stage import EstimateStage
from rfm_stream.engine.rows.fuse_stage import FuseStage
from rfm_stream.engine.status import Status
from rfm_stream.settings import Settings

_LONGEST_POLL = 1.0  # seconds
_LONGEST_GRACE = 3600.0  # seconds that a backlog gets to show that a key is not idle
_CHECKS_AN_EXPIRY = 4


class Limits:
    """Applies the limits to a job of rows. It reads the pipeline's own dicts of stages."""

    def __init__(
        self,
        settings: Settings,
        inputs: Mapping[str, EstimateStage],
        stores: Mapping[str, FuseStage],
        status: Status,
    ) -> None:
        self._settings = settings
        self._inputs = inputs
        self._stores = stores
        self._status = status
        self._reading_since = 0.0  # without a break
        self._last_read = 0.0
        self._announced = 0.0

    def refusal(self) -> Callable[[], str | None]:
        if self._settings.reading.key is None:
            return lambda: None
        return key_refusal(self._settings, self._input_keys(), self._held())

    def measure(self) -> None:
        """Set the gauges, and check the memory."""
        status = self._status
        stores = self._stores.values()
        streams = sum(len(store.streams) for store in stores)
        status.keys = max(self._input_keys(), streams)
        status.waiting_rows = sum(stage.rows.rows for stage in self._inputs.values())
        status.waiting_values = sum(stage.points.rows for stage in self._inputs.values())
        status.stored_windows = sum(store.stored for store in stores)
        status.store_capacity = streams * self._settings.store
        status.held_bytes = self._held()
        check_memory(self._settings, status)

    def restart_idle_clock(self, now: float) -> None:
        self._reading_since = now

    def note_reading(self, now: float) -> None:
        if self._was_away(now):
            self.restart_idle_clock(now)
        self._last_read = now

    def announce_since(self, now: float) -> float | None:
        """Say when keys were last announced to their stores, if it is time to do so again."""
        expiry = self._settings.key_expiry
        if expiry is None:
            return None
        since = self._announced
        if now - since < min(expiry, _LONGEST_GRACE) / _CHECKS_AN_EXPIRY:
            return None
        self._announced = now
        return since

    def expire_before(self, now: float) -> float | None:
        """Keys last seen before this are idle. None: expire nothing now.

        After a stop, an outage or a long pause every key looks idle, so the backlog gets time to
        show otherwise.
        """
        expiry = self._settings.key_expiry
        if self._status.outages or self._was_away(now):
            self.restart_idle_clock(now)
        if expiry is None or now - self._reading_since < min(expiry, _LONGEST_GRACE):
            return None
        return now - expiry

    def _was_away(self, now: float) -> bool:
        expiry = self._settings.key_expiry or 0.0
        return now - self._last_read > max(expiry / _CHECKS_AN_EXPIRY, _LONGEST_POLL)

    def _input_keys(self) -> int:
        return sum(len(stage.rows.queues) for stage in self._inputs.values())

    def _held(self) -> int:
        waiting = sum(stage.nbytes for stage in self._inputs.values())
        return waiting + sum(stage.nbytes for stage in self._stores.values())
