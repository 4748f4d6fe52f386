"""How a shape's values are to be read: their quality, their decimal mark, and texts among them."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from rfm_stream.errors import SettingsError
from rfm_stream.numerals import mark_votes
from rfm_stream.reasons import shown
from rfm_stream.shaping.fields import words
from rfm_stream.shaping.fields.survey import FieldSurvey, SurveyedField

_UA_GOOD = 0
_DA_GOOD = 192


class Qualities(NamedTuple):
    fields: tuple[str, ...]
    good: int  # the code for a good value: that of OPC UA, or that of OPC DA


def find_qualities(survey: FieldSurvey, values: Sequence[SurveyedField]) -> Qualities:
    """The fields that say whether the value beside them is good, and mostly say that it is."""
    holders = {words.holder_of(value.name) for value in values}
    fields = []
    good = _UA_GOOD
    for field in survey.filled():
        if not words.is_quality(field.name) or field in values:
            continue
        usual = _usual_text(field).lower()
        means_good = usual in (str(_UA_GOOD), str(_DA_GOOD), "true") or usual.startswith("good")
        if means_good and words.holder_of(field.name) in holders:
            fields.append(field.name)
            if usual == str(_DA_GOOD):
                good = _DA_GOOD
    return Qualities(tuple(fields), good)


def _usual_text(field: SurveyedField) -> str:
    code, _ = Counter(field.codes[field.own_rows].tolist()).most_common(1)[0]
    return field.texts[code]


def decimal_mark(values: Sequence[SurveyedField], delimiter: str | None) -> str:
    """One mark for all values, since later series are not known. `delimiter` is a CSV source's."""
    all_votes: Counter[str] = Counter()
    doubts = {}
    for value in values:
        votes, doubtful = mark_votes(value.values)
        all_votes += votes
        if doubtful:
            doubts[value.name] = doubtful
    if all_votes:
        mark, _ = all_votes.most_common(1)[0]
        return mark

    for name, text in doubts.items():
        if "," in text or delimiter == ";":
            raise SettingsError(
                f"{shown(name)} holds {shown(text)}, whose decimal mark is in doubt: "
                "set --decimal point or --decimal comma"
            )
    return ""


def has_states(values: Sequence[SurveyedField]) -> bool:
    """Whether texts or truths, such as on and off, are usual in place of a number."""
    if any(isinstance(cell, bool) for value in values for cell in value.values):
        return True
    cells = sum(len(value.own_rows) for value in values)
    numbers = sum(len(value.finite) for value in values)
    return cells - numbers > 0.02 * cells
