"""--where: which records are read. All conditions must hold. A field that is absent is empty."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from rfm_stream.errors import SettingsError
from rfm_stream.reasons import listed
from rfm_stream.shaping.fields.lookup import find_fields, label_text, matcher

_CONDITION = re.compile(r"\s*(?P<field>.+?)\s*(?P<sign>!=|==?)\s*(?P<patterns>.*?)\s*", re.DOTALL)


class Condition(NamedTuple):
    field: str
    pattern: re.Pattern[str]
    wanted: bool  # whether the pattern must fit

    def holds(self, value: object) -> bool:
        return bool(self.pattern.fullmatch(label_text(value))) == self.wanted


class Where:
    """The conditions of --where. It is false if there are none.

    >>> Where(["host=kiln-*|oven", "cpu!=cpu-total"]).holds({"tags.host": "kiln-a"})
    True
    """

    def __init__(self, conditions: Iterable[str] | None) -> None:
        self.conditions = [_parse(text) for text in conditions or ()]
        self.fields = [condition.field for condition in self.conditions]

    def __bool__(self) -> bool:
        return bool(self.conditions)

    def fields_among(self, fields: Collection[str]) -> list[str | None]:
        """The field that each condition looks at. None where it names none of these."""
        return [next(iter(find_fields(name, fields)), None) for name in self.fields]

    def holds(self, fields: Mapping[str, Any]) -> bool:
        return all(
            condition.holds(None if name is None else fields[name])
            for condition, name in zip(self.conditions, self.fields_among(fields), strict=True)
        )

    def unknown_among(self, fields: Collection[str]) -> str | None:
        """Words for a warning, if a condition names none of these fields."""
        for condition, name in zip(self.conditions, self.fields_among(fields), strict=True):
            if name is None:
                known = listed(list(fields))
                return f"--where: the first records have no {condition.field!r}, only {known}"
        return None


def _parse(text: str) -> Condition:
    match = _CONDITION.fullmatch(text)
    # A comparison (>=, <=) or a regular expression (=~) must not pass for a plain text.
    if match is None or match["field"].endswith(("<", ">")) or match["patterns"].startswith("~"):
        raise SettingsError(f"--where is FIELD=PATTERN or FIELD!=PATTERN, not {text!r}")
    pattern = matcher(tuple(match["patterns"].split("|")))
    return Condition(match["field"], pattern, wanted=match["sign"] != "!=")
