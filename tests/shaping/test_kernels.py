"""The kernels give the rows of the NumPy path, whatever the samples do."""

import random

import numpy as np
import pytest

from rfm_stream.blocks import SeriesName
from rfm_stream.shaping import cells, keys
from rfm_stream.shaping.cadence import Timing
from rfm_stream.shaping.keys import KeySplitter
from rfm_stream.shaping.options import Shaping
from rfm_stream.shaping.ticks import TickTable
from tests.shaping.sample_tools import NOW, block_of, plain

KINDS = {"gauge": "gauge", "total": "counter", "took.mean": "mean", "took.count": "counter"}


def samples_of(chance, trouble):
    totals, samples = {}, []
    for tick in range(300):
        for key in "abc":
            for name in (*KINDS, "guessed", "warming", "waking", "late"):
                rise = chance.randrange(5) * (name != "waking" or tick > 100)
                total = totals[key, name] = totals.get((key, name), 0) + rise
                if chance.random() < trouble:  # a restart, a dip or a negative value
                    total = totals[key, name] = total * chance.choice([0, 0.9, -1])
                value = {"gauge": chance.random(), "warming": -abs(tick - 150) + 200}.get(
                    name, total
                )
                copies = chance.choices([0, 1, 2], [5 * trouble, 1, trouble / 20])[0]
                if (name != "late" or tick > 200) and not (key == "b" and 50 < tick < 58):
                    samples += [(60 * tick + chance.random(), key, name, value)] * copies
    return samples


def rows_of(samples, cuts, compiled):
    splitter, tables, made = KeySplitter(compiled), {}, []
    for start, end in zip([0, *cuts], [*cuts, len(samples)], strict=True):
        block = block_of(samples[start:end])
        block.series = [SeriesName(k, n, KINDS.get(n, "auto")) for k, n, *_ in block.series]
        for own in splitter.split([block], 3):
            table = TickTable(own.key, Timing.of(Shaping()), compiled)
            (table := tables.setdefault(own.key, table)).add(own)
            made += table.close(NOW)
    made += [rows for table in tables.values() for rows in table.close_all(NOW)]
    origins = sorted((rows.key, at) for rows in made for at in rows.positions.tolist())
    return plain(made), origins, [table.rejections for table in tables.values()]


@pytest.mark.parametrize("trouble", [0, 0.002, 0.02])
@pytest.mark.parametrize("seed", range(4))
def test_rows_origins_and_rejections(seed, trouble, monkeypatch):
    monkeypatch.setattr(keys, "WORTH_A_KERNEL", 1)
    chance = random.Random(seed)
    samples = samples_of(chance, trouble)
    for _ in range(seed * 20):  # some out of order, and some of those late
        at = chance.randrange(len(samples) - 60)
        samples.insert(at + chance.randrange(60), samples.pop(at))
    cuts = sorted(chance.sample(range(1, len(samples)), 25))
    found = rows_of(samples, cuts, compiled=True)
    assert found == rows_of(samples, cuts, compiled=False)
    assert len(found[0]) > 850


def test_only_the_first_two_ticks_of_a_plain_key_take_the_numpy_path(monkeypatch):
    slabs, seen = cells.slabs, []

    def counted(columns, samples, grid):
        seen.append(len(samples.times))
        return slabs(columns, samples, grid)

    monkeypatch.setattr(cells, "slabs", counted)
    samples = [(60 * tick, "a", name, tick) for tick in range(500) for name in ("gauge", "total")]
    assert len(rows_of(samples, [200, 201, 700], compiled=True)[0]) == 500
    assert seen == [4]


def test_open_samples_do_not_pin_the_block_that_they_came_in():
    table = TickTable("a", Timing.of(Shaping()), compiled=True)
    (own,) = KeySplitter().split([block_of([(60 * at, "a", "v", at) for at in range(2000)])])
    table.add(own)
    table.close(NOW)
    assert table.open.count
    assert not any(np.shares_memory(each, own.values) for each in table.open.all())
