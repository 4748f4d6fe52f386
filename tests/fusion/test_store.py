import numpy as np
import pytest

from rfm_stream.fusion.store import Store


@pytest.mark.parametrize("size", [1, 2, 7, 50])
def test_the_store_holds_the_last_estimates_in_order(size):
    random = np.random.default_rng(size)
    store, seen = Store(size, 2), np.empty((0, 2))
    for count in random.choice([0, 1, 1, 1, 3, size, 2 * size + 1], 100):
        batch = random.normal(size=(count, 2))
        store.extend(batch)
        seen = np.vstack([seen, batch])
        assert np.array_equal(store.rows, seen[-size:])
        assert store.rows.flags.c_contiguous
        assert (store.sequence, len(store)) == (len(seen), min(len(seen), size))
        assert store.nbytes <= 16 * (1.25 * len(store) + 1)
