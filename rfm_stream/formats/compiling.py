"""Put a little data through each codec's kernels, so that they are compiled."""

import io
from collections.abc import Callable, Iterator
from functools import partial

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


def _compile(format: str, codec: Codec) -> None:
    """As keyed messages, and as a file that is long enough to be worth a kernel."""
    layout = Layout(columns=_COLUMNS, places=_COLUMNS, format=format, decimals=(".", "."))
    messages = Messages.of([(at, value, b"key") for at, value in enumerate(codec.examples)])
    MessageDecoder(Reading(key=MESSAGE_KEY), layout).decode(messages)
    long = io.BytesIO(codec.examples[0] * (SMALL_CSV_BYTES // len(codec.examples[0]) + 1))
    list(open_rows(long, "sample", Reading(format=format, columns=_COLUMNS), None))
