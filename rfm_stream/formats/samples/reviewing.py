"""Looks at a job's shape again, when there is more evidence than it had or a reason for doubt.

A review gathers the records from then on, and infers a shape at some set numbers of them. That one
takes over only if the shape in use plainly fails on the same records, since new keys and names must
be learnt anew.
"""

import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from rfm_stream.blocks import Messages, Samples
from rfm_stream.errors import SettingsError
from rfm_stream.formats.options import FULL_EVIDENCE, Layout, Reading
from rfm_stream.formats.record_reader import RecordReader
from rfm_stream.formats.samples.settling import described, given_by
from rfm_stream.reasons import Refused, listed
from rfm_stream.shaping.inference import Sampled, infer_shape
from rfm_stream.shaping.options import Shape
from rfm_stream.shaping.records.shaper import Shaper

log = logging.getLogger(__name__)

_FEWEST_RECORDS = 16
_ENOUGH_TO_OVERRULE = 500  # a shape of full evidence
_GROWTH = 4  # of the evidence from one look to the next, and of the rest after a needless review
_LONGEST_REST = 10**7  # messages
_SAMPLES_LOOKED_AT = 1000  # of each block, for series that are mixed
_MIXED = 0.1  # of the samples share their series and time with another


class _Fit(NamedTuple):
    """What a shape makes of some records."""

    used: int  # records
    keys: int
    series: int
    mixed: float  # as `_mixed_share` gives it

    def beats(self, other: "_Fit") -> bool:
        if self.used > 2 * other.used:
            return True
        parts_more = self.keys >= 2 * other.keys or self.series >= 2 * other.series
        mixes_less = other.mixed > _MIXED and self.mixed < other.mixed / 2
        return 2 * self.used > other.used and (parts_more or mixes_less)


class ShapeReview:
    """Is shown each block of messages, with what the layout in use made of it."""

    def __init__(self, reading: Reading, reader: RecordReader, layout: Layout) -> None:
        self._reading = reading
        self._reader = reader
        self._sample: list[Sampled] = []
        self._needed = 0  # records for the next look, or 0 outside a review
        self._strangers = 0
        self._rest = 0  # messages before a doubt counts again
        self._next_rest = FULL_EVIDENCE
        if layout.seen < FULL_EVIDENCE or self._is_asked_to_regroup(layout):
            self._begin(layout)

    def see(self, messages: Messages, block: Samples, strangers: int, layout: Layout) -> Layout:
        """Return the layout to go on with. `strangers` counts the unknown fields of text so far."""
        self._rest -= len(messages)
        is_news = strangers > self._strangers
        self._strangers = strangers
        if not self._needed and (is_news or (self._rest <= 0 and _is_in_doubt(block))):
            self._begin(layout)
        if not self._needed:
            return layout

        self._gather(messages)
        if len(self._sample) < self._needed:
            return layout
        layout = self._look(layout, is_timed=messages.timestamps is not None)
        self._needed = min(_GROWTH * len(self._sample), FULL_EVIDENCE)
        if len(self._sample) >= FULL_EVIDENCE:
            self._end()
        return layout

    def _begin(self, layout: Layout) -> None:
        self._needed = min(max(2 * layout.seen, _FEWEST_RECORDS), _ENOUGH_TO_OVERRULE)

    def _is_asked_to_regroup(self, layout: Layout) -> bool:
        asked = self._reading.shaping.group
        return asked is not None and layout.shape is not None and asked != layout.shape.asked_group

    def _end(self) -> None:
        self._sample = []
        self._needed = 0
        self._rest = self._next_rest
        self._next_rest = min(_GROWTH * self._next_rest, _LONGEST_REST)

    def _gather(self, messages: Messages) -> None:
        room = FULL_EVIDENCE - len(self._sample)
        records, owners = self._reader.sample(messages.take(slice(room)), room)
        for record, at in zip(records, owners, strict=True):
            stamp = -1 if messages.timestamps is None else messages.timestamps.item(at)
            self._sample.append(Sampled(record, messages.key(at), stamp if stamp >= 0 else None))

    def _look(self, layout: Layout, is_timed: bool) -> Layout:
        old = layout.shape
        assert old is not None
        confirmed = replace(layout, seen=max(layout.seen, min(len(self._sample), FULL_EVIDENCE)))
        given = given_by(self._reading, layout, is_timed)._replace(is_review=True)
        try:
            new = infer_shape(self._sample, given)
        except SettingsError:
            if self._is_asked_to_regroup(layout):
                raise
            return confirmed
        if new is None or new == old:
            return confirmed

        # A job that was stored without groups, or was told which, keeps to that until asked.
        is_asked = self._is_asked_to_regroup(layout)
        if not is_asked and (old.asked_group or (old.key and not old.group)):
            new = _with_groups_of(new, old)
        is_guess = layout.seen < FULL_EVIDENCE
        if new.key == old.key and (is_asked or (is_guess and _groups_differ(new, old))):
            confirmed = replace(confirmed, shape=_with_groups_of(old, new))
            if new.group != old.group:
                log.warning("keys are now grouped by %s", listed(new.group) or "nothing")

        new_fit = _fit(new, self._sample, self._reading)
        old_fit = _fit(old, self._sample, self._reading)
        was_a_guess = layout.seen < _FEWEST_RECORDS and new_fit.used >= old_fit.used
        is_other = (new.key, new.time) != (old.key, old.time)
        if not (new_fit.beats(old_fit) or (was_a_guess and is_other)):
            return confirmed
        if new.timed != old.timed:
            log.warning(
                "the records no longer fit the job's shape: start afresh for %s", described(new)
            )
            return confirmed

        log.warning("the first records misled: now reading %s", described(new))
        self._strangers = 0
        return replace(confirmed, key=",".join(new.key) or None, shape=new)


def _groups_differ(new: Shape, old: Shape) -> bool:
    """A label that was not met again is no reason to differ."""
    return new.group != old.group or not set(new.labels) <= set(old.labels)


def _with_groups_of(shape: Shape, other: Shape) -> Shape:
    return replace(shape, labels=other.labels, group=other.group, asked_group=other.asked_group)


def _is_in_doubt(block: Samples) -> bool:
    if len(block.rejections) > block.records:
        return True
    some = slice(_SAMPLES_LOOKED_AT)
    return _mixed_share(block.times[some], block.codes[some], block.values[some]) > _MIXED


def _mixed_share(times: np.ndarray, codes: np.ndarray, values: np.ndarray) -> float:
    """The share of samples whose series has another value at the same time."""
    order = np.lexsort((times, codes))
    times = times[order]
    codes = codes[order]
    values = values[order]
    is_mixed = (times[1:] == times[:-1]) & (codes[1:] == codes[:-1]) & (values[1:] != values[:-1])
    return np.count_nonzero(is_mixed) / max(len(order), 1)


def _fit(shape: Shape, sample: Sequence[Sampled], reading: Reading) -> _Fit:
    shaper = Shaper(shape, reading.shaping, reading.columns, is_quiet=True)
    samples = []
    used = 0
    for position, sampled in enumerate(sample):
        with suppress(Refused):
            of_record = shaper.samples(sampled.record, position, sampled.timestamp, sampled.key)
            samples += of_record
            used += bool(of_record)

    times, codes, values = np.array(samples, float).reshape(-1, 3).T
    keys = {series.key for series in shaper.series}
    columns = {(series.key, series.column) for series in shaper.series}
    return _Fit(used, len(keys), len(columns), _mixed_share(times, codes, values))
