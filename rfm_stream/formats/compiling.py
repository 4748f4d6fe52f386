"""Put a little data through each codec's kernels, so that they are compiled."""

import io
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from rfm_stream.blocks import Messages
from rfm_stream.formats.codecs.base import Codec
from rfm_stream.formats.codecs.payloads import Payloads
from rfm_stream.formats.decoder import MessageDecoder
from rfm_stream.formats.files.opening import open_rows
from rfm_stream.formats.files.reader import SMALL_CSV_BYTES
from rfm_stream.formats.options import MESSAGE_KEY, Layout, Reading

_COLUMNS = ("a", "b")


def compile_steps() -> Iterator[tuple[str, Callable[[], None]]]:
    for format, codec in Payloads(Reading()).codecs.items():
        if codec.examples:
            yield f"{format} records", partial(_compile, format, codec)
    yield "records with a schema", _compile_rewriting


def _compile(format: str, codec: Codec) -> None:
    """As keyed messages, and as a file that is long enough to be worth a kernel."""
    layout = Layout(columns=_COLUMNS, places=_COLUMNS, format=format, decimals=(".", "."))
    messages = Messages.of([(at, value, b"key") for at, value in enumerate(codec.examples)])
    MessageDecoder(Reading(key=MESSAGE_KEY), layout).decode(messages)
    long = io.BytesIO(codec.examples[0] * (SMALL_CSV_BYTES // len(codec.examples[0]) + 1))
    list(open_rows(long, "sample", Reading(format=format, columns=_COLUMNS), None))


def _compile_rewriting() -> None:
    """On no records at all, since a schema would take a library that may not be installed."""
    from rfm_stream.formats.kernels import avro_records, protobuf_records, wrapping

    data, table = np.empty(0, dtype=np.uint8), np.empty((0, 5), dtype=np.int64)
    for rewrite in (avro_records.rewrite_avro, protobuf_records.rewrite_protobuf):
        rewrite(table, data, data, table, table, data, 0)
    wrapping.find_frames(data, table, table, data, False)
    wrapping.find_payloads(data, table, data, 0, np.empty(0, dtype=np.int64))
