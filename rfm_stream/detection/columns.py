"""Reshaping a key's arrays, as its columns and its stored estimates come and go."""

from typing import Any

import numpy as np

from rfm_stream.arrays import Floats, Ints


def rearranged(array: Floats, axis: int, sources: Ints, fill: Any) -> Floats:
    """Entry i of `axis` is the old entry `sources[i]`, or `fill` where that is -1."""
    shape = list(array.shape)
    shape[axis] += 1
    padded = np.empty(shape)
    padded[...] = fill
    padded[(slice(None),) * axis + (slice(-1),)] = array
    return padded.take(sources, axis)


def appended(stack: Floats, entry: Floats | float, most: int) -> Floats:
    """With `entry` last, and without the oldest beyond `most`. A full stack is reused."""
    if len(stack) < most:
        return np.concatenate([stack, np.asarray(entry, np.float64)[None]])
    flat = stack.reshape(-1)  # NumPy moves overlapping memory without a copy only if it is flat
    size = len(flat) // most
    flat[:-size] = flat[size:]
    stack[-1] = entry
    return stack
