"""What the stages of keys need to know of the job, or of the `Watcher`, that drives them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from rfm_stream.engine.samples.keys.batch import KeyStage, KeyWork, Moment
from rfm_stream.engine.samples.keys.key_trials import TypicalKey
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
    new_judge: Callable[["KeyRules"], KeyStage]  # the stage that finds incidents or results
    # For `watch`: the stages before and after that one, which know of groups.
    new_fleets: Callable[["KeyRules"], tuple[KeyStage, KeyStage]] | None = None
    results: ResultsWanted = ResultsWanted()  # noqa: RUF009
    silence: SilenceRules | None = None
    expiry: float | None = None  # seconds
    durable: bool = False  # the state is stored
    live: bool = False  # the source has no end, so a key can be quiet
    warns_of_crowding: bool = False
    names_losses: bool = False
    key_name: str = "the key"  # the fields that it is made of, for a message
    tries_keys: bool = False  # a flood of keys that each come once is turned away
    typical_key: TypicalKey = field(default_factory=TypicalKey)  # by which those are measured

    def is_result_due(self, work: KeyWork, moment: Moment, windows: int) -> bool:
        """`windows` counts all that the key has closed."""
        wanted = self.results
        if work.expired or work.is_group or work.outcome.results:
            return False
        if wanted.on_news and work.outcome.has_news:
            return True
        if wanted.on_rows and work.rows:
            return True
        if wanted.at_end and moment.is_end:
            # A live job has published as it went, except for a key without a whole window.
            return not self.live or not windows
        return False
