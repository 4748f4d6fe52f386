"""Decode messages by a settled layout."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rfm_stream.blocks import Block, Messages, Rejection
from rfm_stream.formats.options import MESSAGE_KEY, Layout, Reading
from rfm_stream.formats.payloads import Payloads, announced_format
from rfm_stream.formats.reasons import UNREADABLE, Refused
from rfm_stream.formats.records import Picker, flatten, key_text, rows_in


class MessageDecoder:
    def __init__(self, reading: Reading, layout: Layout, file_name: str | None = None) -> None:
        self._reading, self._layout = reading, layout
        self._payloads = Payloads(reading, file_name)
        self._picker = Picker(layout, reading.key)
        self._format = layout.format if reading.format == "auto" or file_name else reading.format

    def decode(self, messages: Messages) -> Block:
        layout, rows, positions, codes, keys = self._layout, [], [], [], {}
        block = Block(np.empty(0), np.empty(0, np.int64))
        for at, position in enumerate(messages.spans[:, 0].tolist()):
            raw, key = messages.value(at), None
            if raw is None:
                block.tombstones += 1
                continue
            try:
                if self._reading.key == MESSAGE_KEY:
                    key = key_text(messages.key(at))
                record = self._payloads.parse(
                    raw, self._format, layout.delimiter, len(layout.places)
                )
                for row in rows_in(record):
                    flat = flatten(row, layout.places)
                    if self._picker.key_field:
                        key = self._picker.key(flat)
                    rows.append(self._picker.numbers(flat))
                    positions.append(position)
                    codes.append(keys.setdefault(key, len(keys)))
            except Refused as r:
                block.rejections.append(
                    Rejection(position, r.reason, r.detail, raw, len(rows), key)
                )
        block.rows = np.array(rows, np.float64).reshape(-1, len(layout.columns))
        block.positions = np.array(positions, np.int64)
        if self._reading.key:
            block.key_codes, block.keys = np.array(codes, np.int64), tuple(keys)
        return block
