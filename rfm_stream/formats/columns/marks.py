"""The decimal mark of each column that is written as text, by the votes of its values."""

from collections import Counter
from collections.abc import Sequence

from rfm_stream.errors import InputError
from rfm_stream.formats.columns.survey import Survey, commonest
from rfm_stream.formats.options import DECIMAL_MARKS, Reading
from rfm_stream.numerals import EITHER, mark_votes
from rfm_stream.reasons import named, shown


def decimal_marks(
    survey: Survey,
    columns: Sequence[str],
    reading: Reading,
    delimiter: str,
    known: Sequence[str] = (),
) -> tuple[str, ...]:
    """A column's own values decide, then those of the others, then the marks that the job knew."""
    if reading.decimal != "auto":
        return (DECIMAL_MARKS[reading.decimal],) * len(columns)

    ballots = [mark_votes(survey.values.get(name, ())) for name in columns]
    all_votes: Counter[str] = Counter()
    for votes, _ in ballots:
        all_votes += votes

    marks = []
    for place, (votes, doubtful) in enumerate(ballots):
        if votes:
            mark = commonest(votes)
        elif all_votes:
            mark = commonest(all_votes)
        elif known and known[place]:
            mark = known[place]
        else:  # a semicolon parts cells where a comma is the mark, so a point proves nothing
            mark = EITHER if delimiter == ";" else ""

        if doubtful and (mark == EITHER or (not mark and "," in doubtful)):
            raise InputError(
                f"{shown(doubtful)} in column {named(columns[place])} may have a decimal mark or a "
                "thousands separator: set --decimal point or --decimal comma"
            )
        marks.append(mark)
    return tuple(marks)
