"""Read a block's messages as rows with the kernels, and settle their keys, --where and faults.

A kernel gives each label, which is a field that --key or --where looks at, as a span of bytes.
Python judges each distinct combination of labels once, by the rules of `Picker`, so a topic with
many keys or many filtered records stays fast. `kernels.judging` does the same for unusable cells.
"""

from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.blocks import (
    KEY_START,
    POSITION,
    VALUE_BOUNDS,
    VALUE_END,
    VALUE_START,
    Messages,
    Rejection,
)
from rfm_stream.formats.assembly import Bulk, Keys
from rfm_stream.formats.kernels import Part, RowKernel
from rfm_stream.formats.kernels.judging import SOUND, UNDECIDED, CellJudge
from rfm_stream.formats.kernels.scanning import Scanner, SpanCodes
from rfm_stream.formats.options import MESSAGE_KEY, Reading
from rfm_stream.formats.picking import Picker
from rfm_stream.formats.record_reader import RecordReader
from rfm_stream.reasons import MAX_MESSAGE_VALUES, UNREADABLE, Refused

# In place of the code of a row's key. So is UNDECIDED.
_NO_KEY = -1
_SKIPPED = -2  # --where leaves it out

_ENTRY_BYTES = 200  # of Python's objects for one distinct span, roughly


class _JudgedRows(NamedTuple):
    """Rows that a kernel has read, with what their labels and cells say."""

    rows: Floats
    owners: Ints | None  # each row's message; None where every message gave one row
    codes: Ints  # of their keys; empty where there are no labels
    verdicts: Ints | None  # on their cells; None where all are sound


class KernelReader:
    """Reads what kernels can of the messages of one layout, and says which messages are left."""

    def __init__(
        self,
        kernel: RowKernel,
        records: RecordReader,
        picker: Picker,
        keys: Keys | None,
        reading: Reading,
    ) -> None:
        self._kernel = kernel
        self._records = records
        self._picker = picker
        self._keys = keys
        self._max_bytes = min(reading.max_record_bytes, MAX_MESSAGE_VALUES)

        # Labels are looked up one after another, each in the scope of the path of those before it.
        # The message's own key comes first.
        self._fields = [name for name in picker.labels if name != MESSAGE_KEY]
        self._labels = [name for name in picker.labels if name == MESSAGE_KEY] + self._fields
        self._label_codes = [SpanCodes(self._path_code) for _ in self._labels]
        self._paths: list[tuple[bytes | None, ...]] = [()]

        self._scanner = Scanner(kernel, picker.layout, self._fields, reading.max_record_bytes)
        self._cells = CellJudge(picker, self._parse_token, records.header)

    def table_bytes(self) -> int:
        """The memory taken by all that it remembers. To free that, make a new reader."""
        arrays = self._cells.nbytes + sum(codes.size for codes in self._label_codes)
        return arrays + _ENTRY_BYTES * (len(self._paths) + len(self._cells))

    def read(self, messages: Messages) -> Bulk:
        if self._kernel.prepare is None:
            parts = [Part(None, messages.data, messages.spans)]
        else:
            parts = self._kernel.prepare(messages)
        judged = self._joined([self._read_part(messages, part) for part in parts])

        are_all_kept = not len(judged.codes) or judged.codes.min() >= 0
        if judged.owners is None and judged.verdicts is None and are_all_kept:
            return Bulk(judged.rows, None, None if self._keys is None else judged.codes)
        return self._sorted_out(messages, judged)

    def _read_part(self, messages: Messages, part: Part) -> _JudgedRows:
        scanned = self._scanner.scan(part)
        owners = scanned.owners
        if part.chosen is not None:
            owners = part.chosen if owners is None else part.chosen[owners]

        codes = np.empty(0, dtype=np.int64)
        for label, label_codes in zip(self._labels, self._label_codes, strict=True):
            if label == MESSAGE_KEY:
                spans = messages.spans if owners is None else messages.spans.take(owners, 0)
                codes = label_codes.codes(messages.data, spans, KEY_START, codes)
            else:
                column = 2 * self._fields.index(label)
                codes = label_codes.codes(part.data, scanned.labels, column, codes)

        verdicts = self._cells.judge(part.data, scanned.rows, scanned.gaps)
        return _JudgedRows(scanned.rows, owners, codes, verdicts)

    def _joined(self, parts: list[_JudgedRows]) -> _JudgedRows:
        if len(parts) == 1:
            return parts[0]
        if not parts:
            nothing = np.empty(0, dtype=np.int64)
            rows = np.empty((0, len(self._picker.layout.columns)))
            return _JudgedRows(rows, nothing, nothing, None)
        return _JudgedRows(
            rows=np.concatenate([part.rows for part in parts]),
            owners=np.concatenate([_owners_of(part) for part in parts]),
            codes=np.concatenate([part.codes for part in parts]),
            verdicts=np.concatenate([_verdicts_of(part) for part in parts]),
        )

    def _sorted_out(self, messages: Messages, judged: _JudgedRows) -> Bulk:
        """Part the rows into those that are kept, skipped, rejected, and left to the library."""
        rows = judged.rows
        owners = _owners_of(judged)
        verdicts = _verdicts_of(judged)
        codes = judged.codes if self._labels else np.zeros(len(rows), dtype=np.int64)

        is_left = np.ones(len(messages), dtype=np.bool_)
        is_left[owners] = False
        is_left[owners[codes == UNDECIDED]] = True
        is_kept = codes >= 0
        bad = np.flatnonzero(is_kept & (verdicts != SOUND))
        if len(bad):
            is_kept[bad] = False
            # A batch with a bad row is left to the library whole, which numbers its rows.
            is_in_batch = np.bincount(owners)[owners[bad]] > 1
            is_left[owners[bad[is_in_batch | (verdicts[bad] == UNDECIDED)]]] = True

        is_settled = ~is_left[owners]
        kept = np.flatnonzero(is_kept & is_settled)
        bad = bad[is_settled[bad]]
        faults = [self._cells.faults[verdict] for verdict in verdicts[bad].tolist()]
        rejections = self._rejections(messages, owners[bad], codes[bad], faults)

        unreadable, its_rejections = self._reject_unreadable(messages, np.flatnonzero(is_left))
        is_left[unreadable] = False
        return Bulk(
            rows=rows if len(kept) == len(rows) else rows.take(kept, 0),
            owners=owners[kept],
            codes=None if self._keys is None else codes[kept],
            left=np.flatnonzero(is_left).tolist(),
            rejections=rejections + its_rejections,
            rejected=owners[bad].tolist() + unreadable.tolist(),
            skipped=int(np.count_nonzero(is_settled & (codes == _SKIPPED))),
        )

    def _reject_unreadable(self, messages: Messages, left: Ints) -> tuple[Ints, list[Rejection]]:
        """Those of the declined messages that no library needs to look at, and their rejections."""
        unreadable = self._kernel.unreadable
        is_keyed_by_message = self._picker.key_fields == (MESSAGE_KEY,)
        # Where fields are labels too, the first look-up gives a path, and not yet the key.
        if unreadable is None or not len(left) or (is_keyed_by_message and self._fields):
            return left[:0], []

        starts = messages.spans[left, VALUE_START]
        ends = messages.spans[left, VALUE_END]
        fits = (starts >= 0) & (starts < ends) & (ends - starts <= self._max_bytes)
        owners = left[fits][unreadable.test(messages.data, starts[fits], ends[fits])]

        codes = np.full(len(owners), _NO_KEY)
        if is_keyed_by_message:
            codes = self._label_codes[0].codes(messages.data, messages.spans[owners], KEY_START)
            owners = owners[codes >= 0]
            codes = codes[codes >= 0]
        faults = [Refused(UNREADABLE, unreadable.detail)] * len(owners)
        return owners, self._rejections(messages, owners, codes, faults)

    def _rejections(
        self, messages: Messages, owners: Ints, codes: Ints, faults: list[Refused]
    ) -> list[Rejection]:
        """A rejection for each owner. `Assembly` fills in their rows."""
        data = messages.data.data
        spans = messages.spans[owners, VALUE_BOUNDS].tolist()
        keys = () if self._keys is None else self._keys.texts()
        # A part at a time, since a topic may bring very many.
        return list(
            map(
                Rejection,
                messages.spans[owners, POSITION].tolist(),
                [fault.reason for fault in faults],
                [fault.detail for fault in faults],
                [data[start:end].tobytes() for start, end in spans],
                repeat(0),
                [keys[code] if keys and code >= 0 else None for code in codes.tolist()],
            )
        )

    def _parse_token(self, raw: bytes) -> Any:
        """The value of one field, by the library of the format that the kernel reads."""
        layout = self._picker.layout
        format = self._kernel.format or layout.format
        value = self._records.payloads.parse(raw, format, layout.delimiter)
        while isinstance(value, list):  # CSV gives a row of one cell
            value = value[0]
        return value

    def _path_code(self, path_before: int, raw: bytes | None) -> int:
        """The code of the labels so far. After the last label, it is the code of the row's key."""
        path = (*self._paths[path_before], raw)
        if len(path) < len(self._labels):
            self._paths.append(path)
            return len(self._paths) - 1

        tokens = dict(zip(self._labels, path, strict=True))
        message_key = tokens.pop(MESSAGE_KEY, None)
        try:
            values = {
                name: self._parse_token(token)
                for name, token in tokens.items()
                if token is not None
            }
            key = self._picker.key(values, message_key)
        except Refused:
            return UNDECIDED
        if key is None:
            return _SKIPPED
        return 0 if self._keys is None else self._keys.code(key)


def _owners_of(judged: _JudgedRows) -> Ints:
    return np.arange(len(judged.rows)) if judged.owners is None else judged.owners


def _verdicts_of(judged: _JudgedRows) -> Ints:
    return np.full(len(judged.rows), SOUND) if judged.verdicts is None else judged.verdicts
