"""The compiled writer of JSON lines against the library's writer of msgpack."""

import json

import msgpack
import numpy as np
import pytest

from rfm_stream import Fusion, Location
from rfm_stream.formats.output.bad_cells import MOST_CELLS, NamedCells
from rfm_stream.formats.output.outliers import FlaggedRows, OutlierEncoder, OutlierOrigin

NAMES = ["a", 'quo"te,', "línea\n", "x" * 300]


@pytest.mark.parametrize("most_cells", [0, 1, 4])
@pytest.mark.parametrize("count", [1, 2, 500])
def test_both_forms_hold_the_same_values(count, most_cells):
    random = np.random.default_rng(count)
    flagged = {
        "positions": random.integers(2**62, size=count) >> random.integers(62, size=count),
        "distances": 10 ** random.uniform(-300, 300, count),
        "shares": random.random((count, len(NAMES))) * (random.random((count, len(NAMES))) < 0.6),
    }
    if most_cells:
        counts = random.integers(most_cells, size=count)
        numbers = -(10 ** random.uniform(-300, 300, (2, counts.sum())))
        flagged["cells"] = NamedCells(counts, random.integers(4, size=counts.sum()), *numbers)
    origin = OutlierOrigin(b"k", key="k,]", partition=3, sequence=7)
    lines, packed = (
        OutlierEncoder(NAMES, form).encode(FlaggedRows(**flagged), origin)
        for form in ("json", "msgpack")
    )
    documents = [json.loads(message) for message in lines.messages()]
    assert documents == [msgpack.unpackb(message) for message in packed.messages()]
    assert [each["distance"] for each in documents] == flagged["distances"].tolist()


def test_the_worst_cells_come_first_and_the_list_is_bounded():
    fusion = Fusion(Location(missing="keep"))
    fusion.update(np.random.default_rng(0).normal(size=(5000, 50)))
    scorer, rows = fusion.result().cell_scorer, np.zeros((2, 50))
    rows[0], rows[1, [7, 3, 9]] = 100 * 1.5 ** np.arange(50), [30, 90, np.nan]
    cells = NamedCells.of(scorer, rows, scorer.shares(rows))
    many, few = ([cell["name"] for cell in row] for row in cells.documents(range(50)))
    assert (many, few) == (sorted(many, reverse=True), [3, 7])
    assert (many[0], len(many) <= MOST_CELLS) == (49, True)
