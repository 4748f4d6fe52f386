"""A key and names while they are being worked out, and what they leave still to be told apart."""

import numpy as np

from rfm_stream.shaping.fields import judgements, words
from rfm_stream.shaping.fields.lookup import matcher, split_parts
from rfm_stream.shaping.fields.survey import FieldSurvey, SurveyedField
from rfm_stream.shaping.inference.evidence import Evidence

MOST_ROWS = 0.9  # the share of the rows that a field must be in, to count as being in all


class IdentityDraft:
    """`identity` fills in `key`, `names` and `restless`. `spent` are fields with another role."""

    def __init__(self, survey: FieldSurvey, evidence: Evidence, spent: set[str]) -> None:
        self.survey = survey
        self.evidence = evidence
        self.key: list[str] = []
        self.names: list[str] = []
        self.restless: list[str] = []  # labels that are new in every record
        self.candidates = [
            field
            for field in survey.filled()
            if field.name not in spent and evidence.share(field) and judgements.may_identify(field)
        ]

        values = evidence.values
        nameless = [value for value in values if judgements.is_nameless(value, values)]
        # A record is long, as opposed to wide, if another field must say what its value measures.
        self._long_rows = survey.rows_owning(nameless)
        self.is_long = bool(np.any(self._long_rows))
        has_one_value = len(values) < 4 and sum(value.varies for value in values) <= 1
        self._may_need_name = self.is_long or has_one_value

    def used(self) -> list[SurveyedField]:
        """The fields that the key and the names take so far."""
        pattern = matcher(tuple(split_parts(name).field for name in (*self.key, *self.names)))
        return [
            field
            for field in self.survey.filled()
            if field.name not in self.restless and pattern.fullmatch(field.name)
        ]

    def free(self) -> list[SurveyedField]:
        """The candidates that have no role yet."""
        used = self.used()
        return [
            field
            for field in self.candidates
            if field not in used and field.name not in self.restless
        ]

    def is_value(self, field: SurveyedField) -> bool:
        """Whether the field is a measurement, unless it is taken for the key or a name."""
        return field in self.evidence.values

    def share_of_long(self, field: SurveyedField) -> float:
        """The share of the long rows that have the field. 0 if there are none."""
        return self.evidence.share(field, self._long_rows)

    def is_named(self) -> bool:
        """Whether a field in use already says what most values measure."""
        for field in self.used():
            is_name = field.name in self.names or words.name_rank(field.name) == words.SURE_NAME
            if is_name and not words.is_part_name(field.name):
                share = self.share_of_long(field) if self.is_long else self.evidence.share(field)
                if share > 0.5:
                    return True
        return False

    def lacks_name(self) -> bool:
        """Whether the records seem to hold one value each, which nothing names yet."""
        return self._may_need_name and not self.is_named()

    def separates(self, field: SurveyedField) -> bool:
        """Whether it parts series that the other fields in use would mix."""
        if not field.varies:
            return False
        others = [other for other in self.used() if other is not field]
        return self.evidence.gain([field], self.evidence.groups(others)) > 0

    def is_outer_name(self, field: SurveyedField) -> bool:
        """Whether it is the `name` around an array of named values, and so that of their thing."""
        if words.words_of(field.name) != ("name",):
            return False
        return any(
            words.name_rank(inner.name) and len(inner.array) > len(field.array)
            for inner in self.candidates
        )
