"""Packs samples into the messages that carry them to their key's partition, and unpacks them."""

import zlib
from collections.abc import Iterable, Iterator

import numpy as np

from rfm_stream.engine.state.stored import FORMAT, PIECE_BYTES, Mark, Relayed, RelayedKey, dump
from rfm_stream.shaping.keys import KeySamples

_MOST_SAMPLES = 2**14  # in one part, so that two bytes hold a code
_FRAMING_BYTES = 32  # that msgpack puts round a part's arrays


def partition_of(name: str, partitions: int) -> int:
    """`name` is that of a group, or of a key that has none."""
    return zlib.crc32(name.encode()) % partitions


def pack(keys: Iterable[KeySamples], mark: Mark | None, sent: float) -> Iterator[bytes]:
    """Yield at least one message. The mark is in the last, since it vouches for all before it."""
    parts: list[RelayedKey] = []
    held_bytes = 0
    for samples in keys:
        for part, size in _parts(samples):
            if parts and held_bytes + size > PIECE_BYTES:
                yield dump(Relayed(sent, parts, format=FORMAT))
                parts = []
                held_bytes = 0
            parts.append(part)
            held_bytes += size
    yield dump(Relayed(sent, parts, mark, format=FORMAT))


def unpack(part: RelayedKey) -> KeySamples:
    times, origins, counts = np.frombuffer(part.runs, "<i8").reshape(3, -1)
    return KeySamples(
        part.key,
        part.names,
        part.kinds,
        times=times.repeat(counts),
        codes=np.frombuffer(part.codes, "<u2"),
        values=np.frombuffer(part.values, "<f8").copy(),
        origins=origins.repeat(counts),
        membership=part.membership,
    )


def _parts(samples: KeySamples) -> Iterator[tuple[RelayedKey, int]]:
    """Cut a key's samples into parts that each fit a message, and yield each with its size."""
    count = len(samples.times)
    if count <= _MOST_SAMPLES:
        part = _as_part(samples)
        size = _size_of(part)
        if size <= PIECE_BYTES or count == 1:
            yield part, size
            return

    half = (count + 1) // 2
    step = min(half, _MOST_SAMPLES)
    for start in range(0, count, step):
        yield from _parts(samples.take(slice(start, start + step)).without_unused_names())


def _as_part(samples: KeySamples) -> RelayedKey:
    """The samples of one record share their time and origin, which are therefore sent once."""
    starts = samples.run_starts()
    counts = np.append(starts[1:], len(samples.times)) - starts
    runs = samples.times[starts].tobytes() + samples.origins[starts].tobytes() + counts.tobytes()
    return RelayedKey(
        samples.key,
        list(samples.names),
        list(samples.kinds),
        runs=runs,
        codes=samples.codes.astype("<u2").tobytes(),
        values=samples.values.tobytes(),
        membership=samples.membership,
    )


def _size_of(part: RelayedKey) -> int:
    text_bytes = len(dump((part.key, part.names, part.kinds, part.membership)))
    return len(part.runs) + len(part.codes) + len(part.values) + text_bytes + _FRAMING_BYTES
