"""The compiled writer of JSON lines against the library's writer of msgpack."""

import json

import msgpack
import numpy as np
import pytest

from rfm_stream.formats.output.outliers import OutlierEncoder

NAMES = ["a", 'quo"te,', "línea\n", "x" * 300]


@pytest.mark.parametrize("count", [1, 2, 500])
def test_both_forms_hold_the_same_values(count):
    random = np.random.default_rng(count)
    flagged = {
        "positions": random.integers(2**62, size=count) >> random.integers(62, size=count),
        "distances": 10 ** random.uniform(-300, 300, count),
        "shares": random.random((count, len(NAMES))) * (random.random((count, len(NAMES))) < 0.6),
    }
    lines, packed = (
        OutlierEncoder(NAMES, form).encode(b"k", key="k,]", partition=3, sequence=7, **flagged)
        for form in ("json", "msgpack")
    )
    documents = [json.loads(message) for message in lines.messages()]
    assert documents == [msgpack.unpackb(message) for message in packed.messages()]
    assert [each["distance"] for each in documents] == flagged["distances"].tolist()
