"""Read test input through the public functions."""

import io
import json
from dataclasses import dataclass
from unittest import mock

import numpy as np

from rfm_stream.blocks import SECOND, Messages
from rfm_stream.formats.files.opening import open_rows
from rfm_stream.formats.messages import MessageDecoder, choose_layout, decoder_for
from rfm_stream.formats.options import Layout, Reading
from rfm_stream.shaping.options import Shaping


@dataclass
class Outcome:
    layout: Layout
    rows: list
    positions: list
    keys: list
    rejections: list
    tombstones: int
    skipped: int = 0

    @property
    def columns(self):
        return self.layout.columns

    @property
    def faults(self):
        return [(rejection.position, rejection.reason) for rejection in self.rejections]

    def exactly(self):
        """Tells -0.0 from 0.0."""
        return (
            np.array(self.rows).tobytes(),
            self.positions,
            self.keys,
            self.rejections,
            self.skipped,
        )


def gather(layout, blocks):
    outcome = Outcome(layout, [], [], [], [], 0)
    for block in blocks:
        assert block.rows.shape == (len(block.positions), len(layout.columns))
        assert block.rows.dtype == np.float64 and block.positions.dtype == np.int64
        assert block.rows.flags.c_contiguous and block.rows.flags.writeable
        assert not np.isinf(block.rows).any() and len(set(block.keys)) == len(block.keys)
        for rejection in block.rejections:
            rejection.row += len(outcome.rows)
        outcome.rows += block.rows.tolist()
        outcome.positions += block.positions.tolist()
        outcome.rejections += block.rejections
        outcome.skipped += block.skipped
        outcome.tombstones += block.tombstones
        if block.key_codes is not None:
            outcome.keys += [block.keys[code] for code in block.key_codes]
    return outcome


def as_json(value):
    return json.dumps(value).encode()


def pack(values, keys=None, headers=None):
    keys = keys or [None] * len(values)
    messages = Messages.of(list(zip(range(len(values)), values, keys, strict=True)))
    if headers is None:
        return messages
    sections = [bytes([2 * len(each)]) + b"".join(map(_header, each)) for each in headers]
    edges = np.cumsum([len(messages.data), *map(len, sections)])
    data = np.frombuffer(bytearray().join([messages.data.data, *sections]), np.uint8)
    return Messages(data, messages.spans, None, np.column_stack([edges[:-1], edges[1:]]))


def _header(header):
    return b"".join(bytes([2 * len(part)]) + part for part in (header[0].encode(), header[1]))


def reading_of(where=None, **settings):
    return Reading(**{"shaping": Shaping(where=where)} | settings)


def decode(values, keys=None, layout=None, headers=None, **settings):
    """Also checks that the kernels and the libraries agree."""
    reading, messages = reading_of(**settings), pack(values, keys, headers)
    layout = layout or choose_layout(messages.take(slice(200)), reading)
    ours, theirs = (
        gather(layout, [MessageDecoder(reading, layout, compiled=compiled).decode(messages)])
        for compiled in (True, False)
    )
    assert ours.exactly() == theirs.exactly()
    assert reading.missing == "keep" or np.isfinite(ours.rows).all()
    return ours


def read(content, layout=None, name="data", **settings):
    if isinstance(content, str):
        content = content.encode()
    stream = io.BytesIO(content) if isinstance(content, bytes) else content
    reader = open_rows(stream, name, reading_of(**settings), layout)
    return gather(reader.layout, reader)


def left_to_library(values, layout=None, **settings):
    """How many messages the kernels decline."""
    reading, messages = reading_of(**settings), pack(values)
    decoder = MessageDecoder(reading, layout or choose_layout(messages.take(slice(200)), reading))
    with mock.patch.object(MessageDecoder, "_decode_one") as alone:
        decoder.decode(messages)
    return alone.call_count


def samples_of(source, **settings):
    """Seconds, key, column and value: of a list of messages, or of a file's content."""
    reading = Reading(shaping=Shaping(infer=True), missing="keep", **settings)
    if isinstance(source, list):
        blocks = [decoder_for(reading, choose_layout(pack(source), reading)).decode(pack(source))]
    else:
        blocks = list(open_rows(io.BytesIO(source), "data", reading, None))
    assert not any(block.rejections for block in blocks)
    return sorted(
        (time / SECOND, *block.series[code][:2], value)
        for block in blocks
        for time, code, value in zip(
            block.times.tolist(), block.codes, block.values.tolist(), strict=True
        )
    )
