"""Samples to and from the messages that carry them to their key's partition."""

import zlib
from collections.abc import Iterable, Iterator

import numpy as np

from rfm_stream.engine.state.stored import FORMAT, PIECE_BYTES, Mark, Relayed, RelayedKey, dump
from rfm_stream.shaping.keys import KeySamples

_MOST_SAMPLES = 2**14  # in one part, so that two bytes hold a code


def partition_of(key: str, partitions: int) -> int:
    return zlib.crc32(key.encode()) % partitions


def pack(keys: Iterable[KeySamples], mark: Mark, sent: float) -> Iterator[bytes]:
    """The mark comes last, since it vouches for all before it."""
    parts: list[RelayedKey] = []
    held = 0
    for part, size in (each for samples in keys for each in _parts(samples)):
        if parts and held + size > PIECE_BYTES:
            yield dump(Relayed(sent, parts, format=FORMAT))
            parts, held = [], 0
        parts.append(part)
        held += size
    yield dump(Relayed(sent, parts, mark, format=FORMAT))


def unpack(part: RelayedKey) -> KeySamples:
    times, origins, counts = np.frombuffer(part.runs, "<i8").reshape(3, -1)
    codes, values = np.frombuffer(part.codes, "<u2"), np.frombuffer(part.values, "<f8").copy()
    names = part.key, part.names, part.kinds
    return KeySamples(*names, times.repeat(counts), codes, values, origins.repeat(counts))


def _parts(samples: KeySamples) -> Iterator[tuple[RelayedKey, int]]:
    count = len(samples.times)
    if count <= _MOST_SAMPLES:
        starts = samples.run_starts()
        counts = np.append(starts[1:], count) - starts
        runs = b"".join(
            each.tobytes() for each in (samples.times[starts], samples.origins[starts], counts)
        )
        arrays = runs, samples.codes.astype("<u2").tobytes(), samples.values.tobytes()
        text = len(dump(samples[:3]))
        size = sum(map(len, arrays)) + text + 32
        if size <= PIECE_BYTES or count == 1:
            yield RelayedKey(samples.key, list(samples.names), list(samples.kinds), *arrays), size
            return
    step = min(-(-count // 2), _MOST_SAMPLES)
    for start in range(0, count, step):
        yield from _parts(samples.take(slice(start, start + step)).without_unused_names())
