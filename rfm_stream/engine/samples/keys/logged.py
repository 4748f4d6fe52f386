"""How a model is stored: as a snapshot, and a log of the rows since.

A model is large and a row is small. So a checkpoint logs the new rows, and only now and then is
the model written and the log dropped.
"""

from collections.abc import Callable, Sequence

from rfm_stream.engine.state.pieces import Change, PieceSet
from rfm_stream.engine.state.stored import FORMAT
from rfm_stream.shaping.ticks import Pieces

_MOST_LOG_ENTRIES = 128
_LEAST_LOG_BYTES = 64 * 1024
_LOG_GROWTH = 2  # times the model's size


class LoggedModel:
    """The pieces of one owner whose names begin with these two prefixes."""

    __slots__ = ("_log", "_snapshot")

    def __init__(
        self, owner: str, snapshot_prefix: str, log_prefix: str, format: int = FORMAT
    ) -> None:
        self._snapshot = PieceSet(owner, snapshot_prefix, format)
        self._log = PieceSet(owner, log_prefix, format)

    def take(self, pieces: dict[str, bytes]) -> tuple[dict[str, bytes], list[bytes]]:
        """Take the snapshot and the log's entries out of the owner's pieces."""
        entries = self._log.take_own(pieces)
        return self._snapshot.take_own(pieces), [entries[str(at)] for at in range(len(entries))]

    def save(
        self, entries: Sequence[bytes], model_bytes: int, snapshot: Callable[[], Pieces]
    ) -> list[Change]:
        """Log the entries, or if there is no room for them, write the model that has had them."""
        most_bytes = max(_LOG_GROWTH * model_bytes, _LEAST_LOG_BYTES)
        is_too_long = len(self._log) + len(entries) > _MOST_LOG_ENTRIES
        if is_too_long or self._log.nbytes + sum(map(len, entries)) > most_bytes:
            return self.replace(snapshot())
        return [change for entry in entries for change in self._log.append(entry)]

    def replace(self, snapshot: Pieces) -> list[Change]:
        """Write the model and drop the log. With no pieces, this deletes both."""
        return [*self._snapshot.replace(snapshot), *self._log.replace({})]
