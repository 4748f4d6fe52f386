"""A detector's state as versioned pieces of msgpack.

Each stored window, day and sample is a piece of its own, which stays the same from one snapshot to
the next. So a checkpoint writes little more than the piece "state".
"""

from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np

from rfm_stream.detection.baseline import Baseline
from rfm_stream.detection.tuning import Tuning
from rfm_stream.errors import Foreign

VERSION = 1
_STACKS = {"windows.store": "window", "season.days": "day", "partners.samples": "sample"}


def _parts(baseline: Baseline) -> dict[str, Any]:
    return {
        "baseline": baseline,
        "windows": baseline.windows,
        "season": baseline.season,
        "partners": baseline.partners,
    }


def _names(baseline: Baseline, label: str, count: int) -> list[str]:
    if label == "day":
        return [f"day/{int(number)}" for number in baseline.season.numbers]
    last = baseline.windows.sequence
    return [f"{label}/{number}" for number in range(last - count, last)]


def _packed(array: Any) -> list[Any]:
    return [array.dtype.str, array.shape, array.tobytes()]


def _unpacked(packed: list[Any]) -> Any:
    dtype, shape, data = packed
    return np.frombuffer(data, dtype).reshape(shape).copy()


def nbytes(baseline: Baseline) -> int:
    parts = _parts(baseline).values()
    return sum(getattr(value, "nbytes", 0) for part in parts for value in vars(part).values())


def save(head: dict[str, Any], baseline: Baseline | None) -> dict[str, bytes]:
    """`head` is the detector's own plain values."""
    pieces, plain, arrays, stacks = {}, {}, {}, {}
    for part_name, part in _parts(baseline).items() if baseline else ():
        for name, value in vars(part).items():
            path = f"{part_name}.{name}"
            if baseline and path in _STACKS:
                names = _names(baseline, _STACKS[path], len(value))
                stacks[path] = [value.shape, names]
                for piece, entry in zip(names, value, strict=True):
                    pieces[piece] = msgspec.msgpack.encode([VERSION, _packed(entry)])
            elif isinstance(value, np.ndarray):
                arrays[path] = _packed(value)
            elif isinstance(value, int | float):
                plain[path] = value
    pieces["state"] = msgspec.msgpack.encode([VERSION, [head, plain, arrays, stacks]])
    return pieces


def _opened(pieces: Mapping[str, bytes], name: str) -> Any:
    version, content = msgspec.msgpack.decode(pieces[name])
    if version != VERSION:
        raise Foreign(f"a stored series has version {version}, and this release reads {VERSION}")
    return content


def load(
    pieces: Mapping[str, bytes], season: str | float, timezone: str, tuning: Tuning
) -> tuple[dict[str, Any], Baseline | None]:
    try:
        head, values, arrays, stacks = _opened(pieces, "state")
        if not values:
            return head, None
        values |= {path: _unpacked(packed) for path, packed in arrays.items()}
        for path, (shape, names) in stacks.items():
            values[path] = np.array([_unpacked(_opened(pieces, n)) for n in names]).reshape(shape)
        baseline = Baseline(values["baseline.every"], season, timezone, tuning)
        parts = _parts(baseline)
        for path, value in values.items():
            part, name = path.split(".")
            setattr(parts[part], name, value)
    except (KeyError, TypeError, ValueError, msgspec.DecodeError) as error:
        raise Foreign(f"a stored series is damaged or incomplete: {error!r}") from None
    return head, baseline
