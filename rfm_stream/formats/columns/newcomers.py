"""Mention a numeric field that first appears after the columns were settled. It is not read."""

import logging

from rfm_stream.formats.options import Layout
from rfm_stream.formats.records import Flat, folded
from rfm_stream.numerals import is_numeric
from rfm_stream.reasons import listed

log = logging.getLogger(__name__)

_MOST_WARNINGS = 10  # names that never repeat, such as ids used as fields, must not flood the log


class Newcomers:
    """Knows the fields of a layout, and warns once of each other one that holds a number."""

    def __init__(self, layout: Layout) -> None:
        names = (*layout.columns, *layout.places, *layout.key_fields, *(layout.left_out or ()))
        # Names are also kept as they are spelt, since most are found so, and folding is slow.
        self._known = {*names, *map(folded, names), folded(layout.key or "")}
        self._warnings = 0

    @property
    def is_watching(self) -> bool:
        return self._warnings < _MOST_WARNINGS

    def look(self, flat: Flat) -> None:
        new = [
            name
            for name, value in flat.values.items()
            if name not in self._known and is_numeric(value) and folded(name) not in self._known
        ]
        if new and self.is_watching:
            self._known.update(map(folded, new))
            self._warnings += 1
            log.warning(
                "not read, since the first records had no such field: %s. Start a new job to take "
                "it in, or use `rfm-stream watch`, whose columns may come and go",
                listed(new),
            )
