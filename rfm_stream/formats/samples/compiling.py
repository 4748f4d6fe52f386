"""Put a message through each kernel that makes samples, so that they are compiled."""

from collections.abc import Callable, Iterator
from functools import partial

from rfm_stream.blocks import Messages
from rfm_stream.formats.options import Layout, Reading
from rfm_stream.formats.record_reader import RecordReader
from rfm_stream.formats.samples.decoder import SampleDecoder
from rfm_stream.formats.samples.settling import settle_shape
from rfm_stream.shaping.options import Shaping

_EXAMPLES = {"json": b'{"time":1790000000,"a":0.5}', "influx": b"m,host=a a=0.5 1790000000"}


def compile_steps() -> Iterator[tuple[str, Callable[[], None]]]:
    for format, example in _EXAMPLES.items():
        yield f"{format} samples", partial(_compile, format, example)


def _compile(format: str, example: bytes) -> None:
    reading, messages = Reading(shaping=Shaping(infer=True)), Messages.of([(0, example, None)])
    unshaped = Layout(columns=(), format=format)
    records = RecordReader(reading, unshaped).read(messages, 0) or []
    layout = settle_shape(records, unshaped, reading, False)
    assert layout is not None
    SampleDecoder(reading, layout).decode(messages)
