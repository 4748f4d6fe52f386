"""What is known of a group, as versioned bytes. Records are stored as `state` declares them."""

import zlib

import msgspec
import numpy as np

from rfm_stream.detection.stored import declaration
from rfm_stream.errors import Foreign
from rfm_stream.fleet import state
from rfm_stream.fleet.kernels.following import GroupState
from rfm_stream.fleet.roll import Roll, Shared

VERSION = 1
_DTYPES = (state.GROUP, state.COLUMN, state.MEMBER, state.CELL)
LAYOUT = zlib.crc32(msgspec.json.encode([declaration(dtype) for dtype in _DTYPES]))


class _Roll(msgspec.Struct):
    format: int
    layout: int  # the CRC-32 of the declaration
    keys: list[str]
    columns: list[Shared]
    arrays: list[bytes]  # those of `GroupState`


def dump_roll(roll: Roll) -> bytes:
    arrays = [array.tobytes() for array in roll.state]
    return msgspec.msgpack.encode(_Roll(VERSION, LAYOUT, roll.keys, roll.columns, arrays))


def restore_roll(data: bytes) -> Roll:
    try:
        stored = msgspec.msgpack.decode(data, type=_Roll)
        if (stored.format, stored.layout) != (VERSION, LAYOUT):
            raise ValueError(f"it has version {stored.format}, and this release reads {VERSION}")
        group, columns, members, cells = (
            np.frombuffer(array, dtype).copy()
            for array, dtype in zip(stored.arrays, _DTYPES, strict=True)
        )
        cells = cells.reshape(len(stored.columns), len(stored.keys))
    except (msgspec.DecodeError, ValueError) as error:
        raise Foreign(f"a stored group cannot be read: {error}") from None
    roll = Roll(group["every"].item())
    roll.restore(stored.keys, stored.columns, GroupState(group, columns, members, cells))
    return roll
