"""Makes a key's incidents of its verdicts. What was announced is kept here, apart from the model.

An incident *holds* some columns. At each row:

    a column                                  then
    is held, and its spell has ended          it is let go; with the last, the incident closes
    reaches --min-score, and none is open     an incident opens, and holds it
    does so well after the last opening,
      in a spell that also began well after   it is news: another incident opens
    does so otherwise                         the newest incident holds it too
    parts from the key's peers                the same, unless it is held already

Each step looks at the verdicts as they stand, and at no earlier ones. So whatever a restart, a new
setting or a new release does to the model, each incident opens once, and closes only after that.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct

from rfm_stream.arrays import Flags, Ints
from rfm_stream.detection.company import Company, Parting, RowsOfKey
from rfm_stream.detection.explaining import culprits, forecast_fields
from rfm_stream.detection.incidents import incident_message
from rfm_stream.detection.state import NEVER, Records
from rfm_stream.detection.tuning import GROWTH, MEAN_ROWS, SEASON_DOUBT, WEIGHT_A_ROW

Message = dict[str, Any]


class News(NamedTuple):
    """An incident opened, grew or closed at this time. Its growth is not published."""

    time: int
    message: Message
    weight: float = 0.0
    is_published: bool = True


class Announced(Struct):
    """An incident that is open."""

    opened: int
    peak: float
    columns: list[dict[str, Any]]  # as its messages describe them
    held: list[str]
    last_abnormal: int
    accepted: bool = False  # some column that it held has become the new normal
    parted: list[str] = []  # the columns that it holds for their distance from the peers
    # Its highest score by its baseline or its peers, less any doubt, and the rows that bear it out.
    strength: float = 0.0
    rows: int = 0

    @property
    def weight(self) -> float:
        """How much it counts towards a situation. A spike counts little, and what lasts twice."""
        lasting = min(self.rows / MEAN_ROWS, 1.0)
        return min(min(self.strength, 1e100) ** (1 + lasting), WEIGHT_A_ROW ** min(self.rows, 100))


class Announcer:
    """The open incidents of one key, oldest first."""

    __slots__ = ("_job", "_key", "_min_score", "open")

    def __init__(self, job: str | None, key: str | None, min_score: float) -> None:
        self._job = job
        self._key = key
        self._min_score = min_score
        self.open: list[Announced] = []

    def messages(self) -> list[Message]:
        """The open incidents, each with its highest score so far."""
        return [self._message(incident, None) for incident in list(self.open)]

    def follow(
        self, rows: RowsOfKey, verdicts: Records, may_be_season: Flags, company: Company | None
    ) -> list[News]:
        """Return the news of each incident that these rows open, worsen or close."""
        is_high = verdicts["score"] >= self._min_score
        is_in_spell = verdicts["began"] != NEVER
        matters = np.asarray(is_high.any(axis=1))
        matters[1:] |= (is_in_spell[:-1] & ~is_in_spell[1:]).any(axis=1)
        matters[0] = True
        partings = _by_row(company.partings if company else (), rows.times)
        matters[list(partings)] = True
        place_of = {name: place for place, name in enumerate(rows.columns)}
        shared_name = company.shared_name if company else str

        for incident in self.open:
            incident.parted = [
                name for name in incident.parted if company and company.follows(name)
            ]

        news = []
        for row in np.flatnonzero(matters).tolist():
            time = rows.times.item(row)
            self._let_go(place_of, verdicts[row], partings.get(row, ()))
            news += self._close_empty(time)

            weights = {incident.opened: incident.weight for incident in self.open}
            high = np.flatnonzero(is_high[row] & is_in_spell[row]).tolist()
            if high:
                holders = self._take_up(high, rows, row, verdicts[row], shared_name)
                _weigh(holders, verdicts[row, high], may_be_season[row, high], time)
            for parting in partings.get(row, ()):
                self._take_up_parting(parting, rows, shared_name)
            news += self._news_since(weights, time)
        self._update_forecasts(place_of, rows.times, verdicts)
        return news

    def abandon(self, last_abnormal: int) -> list[Message]:
        """Close every incident, as when the key expires."""
        closing = self.open
        self.open = []
        return [self._closing(incident, last_abnormal) for incident in closing]

    def _let_go(
        self, place_of: dict[str, int], verdicts: Records, partings: Sequence[Parting]
    ) -> None:
        for incident in self.open:
            for name in list(incident.held):
                verdict = verdicts[place_of[name]] if name in place_of else None
                if verdict is not None and verdict["began"] != NEVER:
                    continue
                incident.held.remove(name)
                if verdict is not None:
                    _note_end(incident, int(verdict["last_abnormal"]), bool(verdict["accepted"]))
            for parting in partings:
                if parting.described is None and parting.column in incident.parted:
                    incident.parted.remove(parting.column)
                    _note_end(incident, parting.last_abnormal, parting.accepted)

    def _close_empty(self, time: int) -> list[News]:
        empty = [incident for incident in self.open if not (incident.held or incident.parted)]
        for incident in empty:
            self.open.remove(incident)
        return [News(time, self._closing(incident, incident.last_abnormal)) for incident in empty]

    def _take_up(
        self,
        high: Sequence[int],
        rows: RowsOfKey,
        row: int,
        verdicts: Records,
        shared_name: Callable[[str], str],
    ) -> list[Announced]:
        """Return the incident that holds each of these columns."""
        time = rows.times.item(row)
        holders = {column: self._holder_of(rows.columns[column], shared_name) for column in high}
        unheld = [column for column in high if holders[column] is None]
        if unheld and self._is_news(verdicts["began"][unheld].max(), rows.every):
            described = culprits(rows.columns, unheld, time, rows.values[row], verdicts)
            self.open.append(Announced(time, 0.0, described, [], time))

        for column in high:
            incident = holders[column] or self.open[-1]
            if rows.columns[column] not in incident.held:
                incident.held.append(rows.columns[column])
            incident.peak = max(incident.peak, verdicts["score"].item(column))
            incident.last_abnormal = max(
                incident.last_abnormal, verdicts["last_abnormal"].item(column)
            )
        return [holders[column] or self.open[-1] for column in high]

    def _holder_of(self, name: str, shared_name: Callable[[str], str]) -> Announced | None:
        for incident in self.open:
            if name in incident.held or (incident.parted and shared_name(name) in incident.parted):
                return incident
        return None

    def _take_up_parting(
        self, parting: Parting, rows: RowsOfKey, shared_name: Callable[[str], str]
    ) -> None:
        """The key's own baseline has the first word, so peers change no incident that it found."""
        names = [name for name in rows.columns if shared_name(name) == parting.column]
        if parting.described is None or parting.score < self._min_score or not names:
            return
        holders = (self._holder_of(name, shared_name) for name in names)
        incident = next(filter(None, holders), None)
        if incident is None and parting.previous_score >= self._min_score:
            return  # it has been an incident, and has been accepted
        if incident is None:
            if self._is_news(parting.time, rows.every):
                described = parting.described | {"name": names[-1]}
                self.open.append(Announced(parting.time, 0.0, [described], [], parting.time))
            incident = self.open[-1]
            incident.parted.append(parting.column)
        if parting.column in incident.parted:
            incident.peak = max(incident.peak, parting.score)
            incident.last_abnormal = max(incident.last_abnormal, parting.time)
        incident.strength = max(incident.strength, parting.score)
        incident.rows = max(incident.rows, parting.rows)

    def _is_news(self, began: int, every: int) -> bool:
        return not self.open or began > self.open[-1].opened + MEAN_ROWS * every

    def _news_since(self, weights: dict[int, float], time: int) -> list[News]:
        """`weights` has those of the incidents that were open before, by when they opened."""
        news = []
        for incident in self.open:
            before = weights.get(incident.opened)
            if before is None or _steps_of_growth(incident.weight) > _steps_of_growth(before):
                message = self._message(incident, None)
                news.append(News(time, message, incident.weight, is_published=before is None))
        return news

    def _update_forecasts(self, place_of: dict[str, int], times: Ints, verdicts: Records) -> None:
        """Keep each named column's latest forecast, for those who ask what is open."""
        for incident in self.open:
            for column in incident.columns:
                if column["name"] in incident.held:
                    verdict = verdicts[-1, place_of[column["name"]]]
                    column.pop("limit", None)
                    column.pop("reaches_limit", None)
                    column |= forecast_fields(column["name"], times.item(-1), verdict)

    def _closing(self, incident: Announced, last_abnormal: int) -> Message:
        """What is over is heading for no limit."""
        for column in incident.columns:
            column.pop("limit", None)
            column.pop("reaches_limit", None)
        closed = max(last_abnormal, incident.last_abnormal)
        return self._message(incident, closed) | {"accepted": incident.accepted}

    def _message(self, incident: Announced, closed: int | None) -> Message:
        columns = [dict(column) for column in incident.columns]
        return incident_message(
            self._job, self._key, "deviation", incident.opened, closed, incident.peak, columns
        )


def _by_row(partings: Sequence[Parting], times: Ints) -> dict[int, list[Parting]]:
    """Those that fall among these rows."""
    by_row = defaultdict(list)
    for parting in partings:
        if times[0] <= parting.time <= times[-1]:
            by_row[int(times.searchsorted(parting.time))].append(parting)
    return by_row


def _weigh(holders: list[Announced], verdicts: Records, may_be_season: Flags, time: int) -> None:
    """Take the columns of one row that score highly. A mean still does after the value is back."""
    strengths = verdicts["score"] / np.where(may_be_season, SEASON_DOUBT, 1)
    borne_out = {}
    for incident, strength, verdict in zip(holders, strengths.tolist(), verdicts, strict=True):
        incident.strength = max(incident.strength, strength)
        if verdict["last_abnormal"] == time:
            borne_out[incident.opened] = incident
    for incident in borne_out.values():
        incident.rows += 1


def _note_end(incident: Announced, last_abnormal: int, accepted: bool) -> None:
    incident.last_abnormal = max(incident.last_abnormal, last_abnormal)
    incident.accepted |= accepted


def _steps_of_growth(score: float) -> int:
    return math.floor(math.log(min(max(score, 1.0), 1e300), GROWTH))
