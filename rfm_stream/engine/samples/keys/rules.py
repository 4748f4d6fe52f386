"""What the stages of keys need to know of the job, or of the `Watcher`, that drives them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from rfm_stream.engine.samples.models.base import KeyModel
from rfm_stream.shaping.cadence import Timing


class ResultsWanted(NamedTuple):
    """When a key's result is worked out. That takes a while, so it is done only for a reader."""

    on_news: bool = False  # a window was fused, or an incident opened or closed
    on_rows: bool = False
    on_restore: bool = False
    at_end: bool = False


class SilenceRules(NamedTuple):
    """What incidents of silence say, and how long they last."""

    job: str | None
    accept_after: float | None  # seconds


@dataclass(frozen=True, kw_only=True)
class KeyRules:
    """What all keys share. The defaults are for a caller with no clock, no store and no sinks."""

    timing: Timing
    new_model: Callable[[str], KeyModel]  # given the key
    results: ResultsWanted = ResultsWanted()  # noqa: RUF009
    silence: SilenceRules | None = None
    expiry: float | None = None  # seconds
    durable: bool = False  # the state is stored
    live: bool = False  # the source has no end, so a key can be quiet
    warns_of_crowding: bool = False
