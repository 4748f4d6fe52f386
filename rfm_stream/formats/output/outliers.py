"""Finds the outliers among some rows, and makes a message of each.

It works in bulk, since in an incident a large share of all rows is flagged.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.formats.output.bad_cells import NO_CELLS, NamedCells
from rfm_stream.formats.output.encoding import MessageBatch, encode
from rfm_stream.formats.output.outlier_lines import OutlierLines
from rfm_stream.jit import kernel
from rfm_stream.scoring.base import Scorer
from rfm_stream.scoring.cells import CellScorer

OUTLIER_FORMAT = 1
MOST_COLUMNS = 3
_LEAST_OF_LARGEST_SHARE = 0.25  # a column with less is not named


class OutlierEncoder:
    """Writes the outliers of rows that have these columns, in the form "json" or "msgpack"."""

    def __init__(self, names: Sequence[str], form: str, source: str | None = None) -> None:
        """`source` is for a job that reads several, whose positions would else be mistaken."""
        self._names = names
        self._form = form
        self._source = source
        self._lines = OutlierLines(names)

    def flag(
        self,
        scorer: Scorer,
        threshold: float,
        rows: Floats,
        message_key: bytes,
        *,
        positions: Ints,
        time_of: Callable[[int], str] | None = None,
        watch: Callable[[Scorer, Floats, Flags], None] | None = None,
        **origin: Any,
    ) -> MessageBatch | None:
        """Return the outliers among these rows, if any.

        `origin` is their key, partition and sequence. `time_of` gives a row's time, by its index.
        `watch` is shown all the rows, and which of them are beyond the threshold.
        """
        distances = scorer.measure(rows).distance
        is_beyond = distances > threshold
        if watch:
            watch(scorer, rows, is_beyond)
        flagged = np.flatnonzero(is_beyond)
        if not len(flagged):
            return None

        outliers = rows.take(flagged, axis=0)
        shares = scorer.shares(outliers)
        cells = NamedCells.of(scorer, outliers, shares) if isinstance(scorer, CellScorer) else None
        times = None if time_of is None else [time_of(index) for index in flagged.tolist()]
        return self.encode(
            message_key,
            positions=positions.take(flagged),
            distances=distances.take(flagged),
            shares=shares,
            cells=cells,
            times=times,
            **origin,
        )

    def encode(
        self,
        message_key: bytes,
        *,
        key: str | None,
        partition: int,
        sequence: int,
        positions: Ints,
        distances: Floats,
        shares: Floats,
        cells: NamedCells | None = None,
        times: list[str] | None = None,
    ) -> MessageBatch:
        """Return a message for each outlier. `shares` are its columns' shares in its distance."""
        head = {"format": OUTLIER_FORMAT, "key": key, "partition": partition, "sequence": sequence}
        if self._source is not None:
            head["source"] = self._source
        columns = np.full((len(shares), MOST_COLUMNS), -1, dtype=np.int64)
        rank_columns(shares, columns)

        if self._form == "json" and not times:
            data, ends = self._lines.write(head, positions, distances, columns, cells or NO_CELLS)
            return MessageBatch(message_key, data, ends, lines=True)

        documents = []
        for position, distance, ranked in zip(
            positions.tolist(), distances.tolist(), columns.tolist(), strict=True
        ):
            names = [self._names[column] for column in ranked if column >= 0]
            documents.append(head | {"position": position, "distance": distance, "columns": names})
        if times:
            _add_field(documents, "time", times)
        if cells is not None:
            _add_field(documents, "cells", cells.documents(self._names))
        return encode(documents, self._form, message_key)


def _add_field(documents: Sequence[dict[str, Any]], name: str, values: Sequence[Any]) -> None:
    for document, value in zip(documents, values, strict=False):
        document[name] = value


@kernel
def rank_columns(shares: Floats, ranked: Ints) -> None:
    """List the columns with the largest shares, largest first. Places left over keep their -1."""
    for row in range(len(shares)):
        least = 0.0
        for place in range(MOST_COLUMNS):
            best = -1
            largest = least
            for column in range(shares.shape[1]):
                # These are choices of a value, which compile without a branch to mispredict.
                share = shares[row, column]
                for earlier in range(place):
                    share = 0.0 if ranked[row, earlier] == column else share
                best = column if share > largest else best
                largest = max(share, largest)
            if best < 0:
                break

            ranked[row, place] = best
            if place == 0:
                least = largest * _LEAST_OF_LARGEST_SHARE
