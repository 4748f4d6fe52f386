"""Settle what a kernel read: keys, --where, and the cells in which it found no number.

A kernel gives each label and each odd cell as a span of bytes. Python judges each distinct span
once, by the rules of `Picker`, so a topic of many incomplete or filtered records stays fast.
"""

import math
from itertools import repeat
from typing import Any

import numpy as np

from rfm_stream.arrays import Bytes, Flags, Floats, Ints
from rfm_stream.blocks import Messages, Rejection
from rfm_stream.formats.assembly import Bulk, Keys
from rfm_stream.formats.kernels import Part, RowKernel
from rfm_stream.formats.kernels.plan import LONGEST_ODD, odd_spans
from rfm_stream.formats.kernels.scanning import Scanned, Scanner, SpanCodes
from rfm_stream.formats.options import MESSAGE_KEY, Reading
from rfm_stream.formats.picking import NO_CELL, Picker
from rfm_stream.formats.record_reader import RecordReader
from rfm_stream.formats.records import folded
from rfm_stream.reasons import MAX_MESSAGE_VALUES, UNREADABLE, Refused

# What became of a row, unless it is a key's code. Of a cell, unless it is a fault's index.
_SKIPPED, _DECLINED, _SOUND = -2, -3, -4
_NO_CELL, _UNREADABLE = range(2)  # the first faults
_NO_KEY = -1
_ENTRY_BYTES = 200  # of Python's objects for one span, roughly


class KernelReader:
    def __init__(
        self,
        kernel: RowKernel,
        records: RecordReader,
        picker: Picker,
        keys: Keys | None,
        reading: Reading,
    ) -> None:
        self._kernel, self._records, self._picker, self._keys = kernel, records, picker, keys
        # The message's key is looked up first, as the scope of the fields.
        self._fields = [name for name in picker.labels if name != MESSAGE_KEY]
        self._labels = [name for name in picker.labels if name == MESSAGE_KEY] + self._fields
        self._scanner = Scanner(kernel, picker.layout, self._fields, reading.max_record_bytes)
        self._paths: list[tuple[bytes | None, ...]] = [()]
        self._label_codes = [SpanCodes(self._path_code) for _ in self._labels]
        self._cell_codes = SpanCodes(self._cell_code)
        self._numbers: list[float] = []  # for each distinct odd cell
        self._verdicts: list[int] = []
        self._faults = [
            NO_CELL,
            Refused(UNREADABLE, kernel.unreadable[1] if kernel.unreadable else ""),
        ]
        self._max_bytes = min(reading.max_record_bytes, MAX_MESSAGE_VALUES)
        self._tables = np.empty(0), np.empty(0, dtype=np.int64)

    def table_bytes(self) -> int:
        entries = len(self._paths) + len(self._numbers)
        return (
            sum(each.size for each in (*self._label_codes, self._cell_codes))
            + entries * _ENTRY_BYTES
        )

    def read(self, messages: Messages) -> Bulk:
        prepare = self._kernel.prepare
        parts = prepare(messages) if prepare else [Part(None, messages.data, messages.spans)]
        settled = [self._settle(messages, part) for part in parts]
        if not settled:
            nothing = np.empty(0, dtype=np.int64)
            settled = [(np.empty((0, len(self._picker.layout.columns))), nothing, nothing, None)]
        if len(settled) == 1:
            rows, owners, codes, faults = settled[0]
        else:
            rows, owners, codes, faults = _joined(settled)
        if owners is None and faults is None and not (len(codes) and codes.min() < 0):
            return Bulk(rows, None, None if self._keys is None else codes)
        owners = np.arange(len(rows)) if owners is None else owners
        codes = codes if self._labels else np.zeros(len(rows), dtype=np.int64)
        return self._sorted_out(messages, rows, owners, codes, faults)

    def _settle(
        self, messages: Messages, part: Part
    ) -> tuple[Floats, Ints | None, Ints, Ints | None]:
        """Rows, their owners, what their labels say, and what their cells say if any is odd."""
        scanned = self._scanner.scan(part)
        owners = scanned.owners
        if part.chosen is not None:
            owners = part.chosen if owners is None else part.chosen[owners]
        codes: Any = None
        for label, table in zip(self._labels, self._label_codes, strict=True):
            if label == MESSAGE_KEY:
                spans = messages.spans if owners is None else messages.spans.take(owners, 0)
                codes = table.codes(messages.data, spans, 3, codes)
            else:
                codes = table.codes(part.data, scanned.labels, 2 * self._fields.index(label), codes)
        codes = np.empty(0, dtype=np.int64) if codes is None else codes
        return scanned.rows, owners, codes, self._settle_cells(part.data, scanned)

    def _settle_cells(self, data: Bytes, scanned: Scanned) -> Ints | None:
        rows, gaps, sentinels = scanned.rows, scanned.gaps, self._picker.sentinels.numbers
        if len(sentinels):
            gaps = np.flatnonzero((np.isnan(rows) | np.isin(rows, sentinels)).any(axis=1))
        if not len(gaps):
            return None
        some = rows.take(gaps, 0)
        verdicts = np.full(some.shape, _SOUND)
        if len(sentinels):
            is_sentinel = np.isin(some, sentinels)
        row, column = np.nonzero(np.isnan(some))
        codes = self._cell_codes.codes(data, odd_spans(some[row, column]), 0, column.copy())
        if len(self._numbers) > len(self._tables[0]):
            self._tables = np.array(self._numbers), np.array(self._verdicts, dtype=np.int64)
        some[row, column], verdicts[row, column] = (table[codes] for table in self._tables)
        if len(sentinels):
            self._settle_sentinels(some, verdicts, is_sentinel)
        rows[gaps] = some
        first = verdicts[np.arange(len(gaps)), (verdicts != _SOUND).argmax(axis=1)]
        first[(first == _SOUND) & np.isnan(some).all(axis=1)] = _NO_CELL
        first[(verdicts == _DECLINED).any(axis=1)] = _DECLINED
        faults = np.full(len(rows), _SOUND)
        faults[gaps] = first
        return faults

    def _settle_sentinels(self, rows: Floats, verdicts: Ints, is_sentinel: Flags) -> None:
        if self._picker.keeps_missing:
            rows[is_sentinel] = np.nan
            return
        # Each is judged as the number that it is, by its eight bytes.
        row, column = np.nonzero(is_sentinel)
        starts = 8 * np.arange(len(row))
        spans = np.column_stack([starts, starts + 8])
        scopes = column + rows.shape[1]
        codes = self._cell_codes.codes(rows[row, column].view(np.uint8), spans, 0, scopes)
        verdicts[row, column] = np.array(self._verdicts, dtype=np.int64)[codes]

    def _sorted_out(
        self, messages: Messages, rows: Floats, owners: Ints, codes: Ints, faults: Ints | None
    ) -> Bulk:
        """A batch with a bad row is left to the library whole, which numbers its rows."""
        is_left = np.ones(len(messages), dtype=np.bool_)
        is_left[owners] = False
        is_left[owners[codes == _DECLINED]] = True
        is_kept, bad = codes >= 0, np.empty(0, dtype=np.int64)
        if faults is not None:
            bad = np.flatnonzero(is_kept & (faults != _SOUND))
            is_batch = np.bincount(owners)[owners[bad]] > 1
            is_left[owners[bad[is_batch | (faults[bad] == _DECLINED)]]] = True
            is_kept[bad] = False
        is_settled = ~is_left[owners]
        kept, bad = np.flatnonzero(is_kept & is_settled), bad[is_settled[bad]]
        rejections = (
            []
            if faults is None
            else self._rejections(messages, owners[bad], codes[bad], faults[bad])
        )
        rejected = owners[bad].tolist()
        if len(unreadable := self._unreadable(messages, np.flatnonzero(is_left))):
            keys = np.full(len(unreadable), _NO_KEY)
            if self._picker.key_fields == (MESSAGE_KEY,):
                keys = self._label_codes[0].codes(messages.data, messages.spans[unreadable], 3)
                unreadable, keys = unreadable[keys >= 0], keys[keys >= 0]
            rejections += self._rejections(
                messages, unreadable, keys, np.full_like(keys, _UNREADABLE)
            )
            rejected += unreadable.tolist()
            is_left[unreadable] = False
        return Bulk(
            rows if len(kept) == len(rows) else rows.take(kept, 0),
            owners[kept],
            None if self._keys is None else codes[kept],
            np.flatnonzero(is_left).tolist(),
            rejections,
            rejected,
            int(np.count_nonzero(is_settled & (codes == _SKIPPED))),
        )

    def _unreadable(self, messages: Messages, left: Ints) -> Ints:
        """Those of the declined messages that no library needs to look at."""
        has_own_key = self._picker.key_fields == (MESSAGE_KEY,)
        if self._kernel.unreadable is None or (has_own_key and self._fields):
            return left[:0]
        starts, ends = messages.spans[left, 1], messages.spans[left, 2]
        fits = (starts >= 0) & (starts < ends) & (ends - starts <= self._max_bytes)
        return left[fits][self._kernel.unreadable[0](messages.data, starts[fits], ends[fits])]

    def _rejections(
        self, messages: Messages, owners: Ints, codes: Ints, faults: Ints
    ) -> list[Rejection]:
        view, keys = messages.data.data, () if self._keys is None else self._keys.texts()
        positions, starts, ends = messages.spans[owners, :3].T.tolist()
        known = [self._faults[fault] for fault in faults.tolist()]
        return list(
            map(
                Rejection,
                positions,
                [fault.reason for fault in known],
                [fault.detail for fault in known],
                [view[start:end].tobytes() for start, end in zip(starts, ends, strict=True)],
                repeat(0),
                [keys[code] if keys and code >= 0 else None for code in codes.tolist()],
            )
        )

    def _token(self, raw: bytes) -> Any:
        layout = self._picker.layout
        value = self._records.payloads.parse(
            raw, self._kernel.format or layout.format, layout.delimiter
        )
        while isinstance(value, list):
            value = value[0]
        return value

    def _path_code(self, before: int, raw: bytes | None) -> int:
        """The labels so far make a path. That of all the labels gets its verdict."""
        path = (*self._paths[before], raw)
        if len(path) < len(self._labels):
            self._paths.append(path)
            return len(self._paths) - 1
        raws = dict(zip(self._labels, path, strict=True))
        message_key = raws.pop(MESSAGE_KEY, None)
        try:
            values = {name: self._token(raw) for name, raw in raws.items() if raw is not None}
            key = self._picker.key(values, message_key)
        except Refused:
            return _DECLINED
        return _SKIPPED if key is None else 0 if self._keys is None else self._keys.code(key)

    def _cell_code(self, scope: int, raw: bytes | None) -> int:
        is_sentinel, column = divmod(scope, len(self._picker.layout.columns))
        number, verdict = math.nan, _DECLINED
        try:
            if raw is None:
                number, verdict = self._picker.absent(column), _SOUND
            elif is_sentinel:
                self._picker.number(column, np.frombuffer(raw).item())
            elif len(raw) < LONGEST_ODD and (found := self._cell(raw)) is not None:
                number, verdict = self._picker.number(column, found[0]), _SOUND
        except Refused as refusal:
            verdict = len(self._faults)
            self._faults.append(Refused(refusal.reason, refusal.detail))
        self._numbers.append(number)
        self._verdicts.append(verdict)
        return len(self._numbers) - 1

    def _cell(self, raw: bytes) -> tuple[Any] | None:
        """None where only the whole record can tell, as when a CSV line may be the header again."""
        try:
            value = self._token(raw)
        except Refused:
            return None
        header = self._records.header
        return (
            None
            if header and (not raw.isascii() or (value and folded(value) in header))
            else (value,)
        )


def _joined(parts: list[Any]) -> tuple[Floats, Ints, Ints, Ints]:
    rows, owners, codes = (np.concatenate([part[at] for part in parts]) for at in range(3))
    faults = [np.full(len(part[0]), _SOUND) if part[3] is None else part[3] for part in parts]
    return rows, owners, codes, np.concatenate(faults)
