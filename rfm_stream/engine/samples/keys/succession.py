"""Has the detector judge a batch in such an order that each new key finds its donor as it was.

An heir takes what its donor had learnt by the tick of its birth. So rows are judged up to each
birth first, and all the others then in one call.
"""

from collections.abc import Sequence

from rfm_stream.detection.announcing import News
from rfm_stream.detection.detector import Detector, Placed
from rfm_stream.detection.state import NEVER
from rfm_stream.engine.samples.keys.batch import KeyWork
from rfm_stream.fleet.names import shared_name
from rfm_stream.fleet.news import Turn
from rfm_stream.shaping.key_rows import KeyRows


class Succession:
    """Judges some works of one batch, among which each group is whole, into their outcomes."""

    def __init__(self, detector: Detector, works: Sequence[KeyWork], traced: bool) -> None:
        self._detector = detector
        self._works = works
        self._traced = traced
        self._waiting = {work.key: list(work.placed) for work in works}

    def judge(self) -> None:
        for own in self._works:
            members = {work.key: work for work in own.members} if own.turns else {}
            for turn in own.turns:
                if turn.key is None:
                    self._end(own, turn.time)
                elif turn.is_birth:
                    self._begin(members[turn.key], turn, members)
                else:
                    self._end(members[turn.key], turn.time)

        self._judge([(work, each) for work in self._works for each in self._waiting[work.key]])
        for work in self._works:
            if work.expired and work.key in self._detector:
                self._abandon(work, self._detector.standing(work.key).last)

    def _begin(self, heir: KeyWork, turn: Turn, members: dict[str, KeyWork]) -> None:
        def name_among_peers(key: str, column: str) -> str:
            return shared_name(column, members[key].labels)

        self._judge_before(heir, turn.time)
        if turn.donor:
            self._judge_before(members[turn.donor], turn.time)
        self._detector.begin_anew(self._waiting[heir.key][0], turn.donor, name_among_peers)
        heir.born = turn.time

    def _end(self, work: KeyWork, time: int) -> None:
        self._judge_before(work, time)
        work.ended = time
        if work.key in self._detector:
            self._abandon(work, time)

    def _abandon(self, work: KeyWork, time: int) -> None:
        work.news += tuple(News(time, message) for message in self._detector.abandon(work.key))

    def _judge_before(self, work: KeyWork, time: int) -> None:
        waiting = self._waiting.get(work.key, [])
        due = []
        while waiting and waiting[0].rows.times.item(0) < time:
            placed = waiting.pop(0)
            rows = placed.rows
            assert isinstance(rows, KeyRows)
            due.append((work, placed._replace(rows=rows.between(NEVER, time))))
            if rows.times.item(-1) >= time:
                waiting.insert(0, placed._replace(rows=rows.between(time, -NEVER)))
        self._judge(due)

    def _judge(self, due: Sequence[tuple[KeyWork, Placed]]) -> None:
        updates = self._detector.judge([placed for _, placed in due], self._traced)
        for (work, _), (news, trace) in zip(due, updates, strict=True):
            work.news += tuple(news)
            if trace is not None:
                work.outcome.traces.append(trace)
