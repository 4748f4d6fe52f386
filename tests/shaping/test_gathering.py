import numpy as np

from rfm_stream.blocks import Block, Rejection
from rfm_stream.shaping.gathering import GatheredBlocks
from rfm_stream.shaping.windowing.windows import groups, with_holes


def block(first, keys, codes, holes=()):
    positions = np.arange(first, first + len(codes))
    rejections = [Rejection(first + row, "null", "", b"", row, key) for row, key in holes]
    return Block(1.0 * positions[:, None], positions, np.array(codes, int), keys, rejections, 1, 2)


def test_each_key_gets_what_the_blocks_gave_it_one_by_one():
    blocks = [
        block(0, ["a", "b"], [1, 0, 1]),
        block(3, ["b", "a"], [], [(0, "a")]),
        block(4, ["c", "b", "unused"], [1, 0, 1], [(1, "b")]),
    ]
    gathered = GatheredBlocks()
    for each in blocks:
        gathered.add(each)
        assert not gathered.is_enough(gathered.nbytes)
    joined = gathered.joined()
    found = {key: rows.ravel().tolist() for key, rows, _ in groups(with_holes(joined))}
    assert found == {"a": [1, np.inf], "b": [0, 2, 4, np.inf, 6], "c": [5]}
    assert (joined.tombstones, joined.skipped) == (3, 6)
    assert gathered.is_enough(2**30)


def test_a_block_without_keys_waits_for_nothing():
    gathered = GatheredBlocks()
    gathered.add(alone := Block(np.zeros((1, 1)), np.zeros(1, int)))
    assert gathered.is_enough(0)
    assert gathered.joined() is alone
