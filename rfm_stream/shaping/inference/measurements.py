"""Which numbers are measurements, and which are ids, sequence numbers, codes or clocks."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.errors import SettingsError
from rfm_stream.numerals import mark_votes
from rfm_stream.reasons import shown
from rfm_stream.shaping.fields import words
from rfm_stream.shaping.inference.survey import FieldSurvey, SurveyedField
from rfm_stream.shaping.options import KAFKA_KEY

_DA_GOOD = 192


def likely_values(survey: FieldSurvey) -> list[SurveyedField]:
    """By their names and types. Beside a named value, a whole number is mostly a code."""
    numeric = [
        each
        for each in survey.filled()
        if each.is_numeric or (words.is_value(each.name) and len(each.finite))
        if each.name != KAFKA_KEY
    ]
    likely = [each for each in numeric if not _is_bookkeeping(each)]
    return likely or [each for each in numeric if not words.is_timestamp(each.name)]


def _is_bookkeeping(each: SurveyedField) -> bool:
    name, holder = each.name, each.name.rpartition(".")[0]
    if words.is_metadata(name):
        return True
    if words.holds_labels(holder) and holder != each.array and isinstance(each.values[0], str):
        return True
    if words.is_quality(name):  # Q is also a flow, or reactive power
        return each.is_whole and len(each.texts) <= 8
    is_exact = each.is_whole or len(each.texts) == 1
    return is_exact and words.is_bookkeeping(name)


def is_sequence(each: SurveyedField, groups: Sequence[Ints], times: Floats) -> bool:
    """Whether it goes up by one with each record: of all, or of its group."""
    if not each.is_whole or len(each.own) < 20 or words.is_value(each.name):
        return False
    for group in (np.zeros(each.size, dtype=np.int64), *groups):
        own = group[each.own]
        order = np.lexsort((np.nan_to_num(times[each.own]), own))
        steps = np.diff(each.numbers[order])[np.diff(own[order]) == 0]
        if len(steps) >= 10 and np.mean(steps == 1) >= 0.95:
            return True
    return False


def is_envelope_number(each: SurveyedField, values: Sequence[SurveyedField]) -> bool:
    """Whether it stands outside the record's payload and only rises, as a log position does."""
    if "." in each.name or not each.is_whole or len(each.finite) < 20:
        return False
    has_payload = any(x.name.count(".") >= len(words.without_wrappers(x.name)) for x in values)
    return has_payload and bool(np.mean(np.diff(each.finite) > 0) >= 0.95)


def is_code(each: SurveyedField, values: Sequence[SurveyedField]) -> bool:
    """Beside a named value, a whole number that takes few values describes that value."""
    if words.is_value(each.name) or words.is_statistic(each.name) or not each.is_whole:
        return False
    holder = each.name.rpartition(".")[0]
    beside = (x for x in values if words.is_value(x.name) and x.name.rpartition(".")[0] == holder)
    is_beside_one = (
        len(values) == 2 and len(each.texts) == 1 and all(x.array == each.array for x in values)
    )
    is_beside_one = is_beside_one and bool(re.fullmatch(r"x\d+", each.name))  # a CSV with no header
    return is_beside_one or (len(each.texts) <= 8 and any(beside))


def qualities(survey: FieldSurvey, values: Sequence[SurveyedField]) -> tuple[tuple[str, ...], int]:
    """The fields that judge a lone value beside them, and their code for good."""
    holders = Counter(each.name.rpartition(".")[0] for each in values)
    found, good = [], 0
    for each in survey.filled():
        if words.is_quality(each.name) and each not in values:
            usual = Counter(each.codes[each.own].tolist()).most_common(1)[0][0]
            text = each.texts[usual].lower()
            is_known = text in ("0", str(_DA_GOOD), "true") or text.startswith("good")
            if is_known and holders[each.name.rpartition(".")[0]]:
                found.append(each.name)
                good = _DA_GOOD if text == str(_DA_GOOD) else good
    return tuple(found), good


def decimal_mark(values: Sequence[SurveyedField], delimiter: str | None) -> str:
    """`delimiter` is that of a CSV source."""
    votes: Counter[str] = Counter()
    doubts = {}
    for each in values:
        own, doubtful = mark_votes(each.values)
        votes += own
        if doubtful:
            doubts[each.name] = doubtful
    if votes:
        return votes.most_common(1)[0][0]
    for name, text in doubts.items():
        if "," in text or delimiter == ";":
            raise SettingsError(
                f"{shown(name)} holds {shown(text)}, whose decimal mark is in doubt: "
                "set --decimal point or --decimal comma"
            )
    return ""
