from contextlib import closing

import numpy as np
import pytest

from rfm_stream.shaping.reordering.shuffling import RowShuffler


def shuffled(parts, run_rows):
    with closing(RowShuffler(2, run_bytes=16 * run_rows)) as shuffler:
        for part in parts:
            shuffler.add(part)
        return list(shuffler.hands())


def numbered(count):
    return np.column_stack([np.arange(count), -np.arange(count)]).astype(float)


@pytest.mark.parametrize("count", [0, 1, 99, 100, 101, 200, 1234])
def test_every_row_comes_back_once_however_they_were_added(count):
    rows = numbered(count)
    whole = np.concatenate(shuffled([rows], 100))
    assert np.array_equal(whole[np.argsort(whole[:, 0])], rows)
    assert np.array_equal(np.concatenate(shuffled(np.array_split(rows, 7), 100)), whole)


def test_windows_are_random_subsamples_and_hands_are_small():
    hands = shuffled([numbered(205_000)], 10_000)
    assert max(map(len, hands)) < 11_000

    means = np.concatenate(hands)[:, 0].reshape(-1, 100).mean(axis=1)
    assert means.std() == pytest.approx(205_000 / np.sqrt(12 * 100), rel=0.05)
    assert abs(np.corrcoef(means, np.arange(len(means)))[0, 1]) < 0.07
