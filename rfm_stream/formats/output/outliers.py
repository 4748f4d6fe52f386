"""Finds the outliers among some rows, and makes a message of each.

It works in bulk, since in an incident a large share of all rows is flagged.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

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


class PlacedRows(NamedTuple):
    """Rows to be scored, with where and when each was read."""

    values: Floats
    positions: Ints
    time_of: Callable[[int], str] | None = None  # gives a row's time, by its index


class OutlierOrigin(NamedTuple):
    """What the messages of one batch of outliers have in common."""

    message_key: bytes
    key: str | None
    partition: int
    sequence: int  # of the result that they were judged by


class FlaggedRows(NamedTuple):
    """What the messages say of each outlier."""

    positions: Ints
    distances: Floats
    shares: Floats  # of its columns in its distance
    cells: NamedCells | None = None
    times: list[str] | None = None


class OutlierEncoder:
    """Writes the outliers of rows that have these columns, in the form "json" or "msgpack"."""

    def __init__(self, names: Sequence[str], form: str, source: str | None = None) -> None:
        """`source` is for a job that reads several, whose positions would else be mistaken."""
        self._names = names
        self._form = form
        self._source = source
        self._lines = OutlierLines(names)

    def flag_rows(
        self,
        scorer: Scorer,
        threshold: float,
        rows: PlacedRows,
        origin: OutlierOrigin,
        watch: Callable[[Scorer, Floats, Flags], None] | None = None,
    ) -> MessageBatch | None:
        """Return the outliers among these rows, if any.

        `watch` is shown all the rows, and which of them are beyond the threshold.
        """
        distances = scorer.measure(rows.values).distance
        is_beyond = distances > threshold
        if watch:
            watch(scorer, rows.values, is_beyond)
        indices = np.flatnonzero(is_beyond)
        if not len(indices):
            return None

        outliers = rows.values.take(indices, axis=0)
        shares = scorer.shares(outliers)
        cells = NamedCells.of(scorer, outliers, shares) if isinstance(scorer, CellScorer) else None
        times = None
        if rows.time_of is not None:
            times = [rows.time_of(index) for index in indices.tolist()]

        positions = rows.positions.take(indices)
        flagged = FlaggedRows(positions, distances.take(indices), shares, cells, times)
        return self.encode(flagged, origin)

    def encode(self, flagged: FlaggedRows, origin: OutlierOrigin) -> MessageBatch:
        """Return a message for each outlier."""
        head = {
            "format": OUTLIER_FORMAT,
            "key": origin.key,
            "partition": origin.partition,
            "sequence": origin.sequence,
        }
        if self._source is not None:
            head["source"] = self._source
        columns = np.full((len(flagged.shares), MOST_COLUMNS), -1, dtype=np.int64)
        rank_columns(flagged.shares, columns)

        if self._form == "json" and not flagged.times:
            cells = flagged.cells or NO_CELLS
            data, ends = self._lines.write(
                head, flagged.positions, flagged.distances, columns, cells
            )
            return MessageBatch(origin.message_key, data, ends, lines=True)

        documents = []
        for position, distance, ranked in zip(
            flagged.positions.tolist(), flagged.distances.tolist(), columns.tolist(), strict=True
        ):
            names = [self._names[column] for column in ranked if column >= 0]
            documents.append(head | {"position": position, "distance": distance, "columns": names})
        if flagged.times:
            _add_field(documents, "time", flagged.times)
        if flagged.cells is not None:
            _add_field(documents, "cells", flagged.cells.documents(self._names))
        return encode(documents, self._form, origin.message_key)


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
