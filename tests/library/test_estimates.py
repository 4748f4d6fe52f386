import pickle
from dataclasses import replace
from pathlib import Path

import msgpack
import numpy as np
import pandas as pd
import pytest

from rfm_stream import Curves, Fusion, InputError, Location, Scatter, WindowEstimates
from tests.support.data import TASKS, expected, numbers, rows_of

ROWS = rows_of(count=3000)


def joined(parts, task=None, **options):
    fusion = Fusion(task or Scatter(), 200, **options)
    fusion.add(pickle.loads(pickle.dumps(fusion.estimate(part))) for part in parts)
    return fusion


@pytest.mark.parametrize("task", TASKS)
def test_partitions_of_whole_windows_give_the_same_bits(task):
    model, settings, _ = TASKS[task]
    rows = rows_of(model, 2050)
    fusion = joined(np.split(rows, [0, 600, 600, 800]), settings)
    assert numbers(fusion.result().to_dict()) == expected(rows, 200, task=settings)
    assert fusion.waiting == 50


def test_rows_that_are_left_over_make_windows_together():
    parts = np.split(ROWS, [150, 490, 2999])
    fusion = joined(parts)
    assert (fusion.result().records, fusion.waiting) == (3000, 0)
    order = np.r_[150:350, :150, 350:400, 490:2890, 400:490, 2890:3000]
    assert numbers(fusion.result().to_dict()) == expected(ROWS[order], 200)


def test_estimating_changes_nothing_and_mixes_with_updates():
    fusion = Fusion(Scatter(), 200)
    later = fusion.estimate(ROWS[1000:2050])
    with pytest.raises(InputError, match="no result"):
        fusion.result()
    fusion.update(ROWS[:1000])
    assert len(fusion.estimate(ROWS)) == 15
    fusion.add(bytearray(later.to_bytes()))
    fusion.update(ROWS[2050:])
    assert numbers(fusion.result().to_dict()) == expected(ROWS, 200)


def test_the_settings_of_fusing_may_differ():
    fusion = Fusion(Scatter(fusion="deepest", sensitivity=0.01), 200, store=50)
    fusion.add(Fusion(Scatter(), 200, store=1).estimate(ROWS))
    wanted = expected(ROWS, 200, task=Scatter(fusion="deepest", sensitivity=0.01))
    assert numbers(fusion.result().to_dict()) == wanted


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (Fusion(Location(), 200), "task='location', and this Fusion has task='scatter'"),
        (Fusion(Scatter(), 100), "window=100"),
        (Fusion(Scatter(estimator="mest"), 200), "estimator='mest'"),
        (Fusion(Scatter(), 200, missing="keep"), "missing='keep'"),
        (Fusion(Scatter(), 200, missing_values=-1), r"missing_values=\[-1.0\]"),
        (Fusion(Scatter(), 200, columns=["x2", "x1", "x3", "x4", "x5"]), r"columns=\['x2', 'x1'"),
    ],
)
def test_what_does_not_fit_is_refused_by_name_and_nothing_is_added(other, cause):
    fusion = Fusion(Scatter(), 200)
    good = fusion.estimate(ROWS)
    with pytest.raises(InputError, match=cause):
        fusion.add([good, other.estimate(ROWS[:200])])
    fusion.add(good)
    assert fusion.result().records == 3000


def test_newer_damaged_and_foreign_estimates_are_refused():
    fusion = Fusion(Scatter(), 200)
    good = fusion.estimate(ROWS)
    for bad, cause in (
        (msgpack.packb(msgpack.unpackb(good.to_bytes()) | {"format": 99}), "format 99.*upgrade"),
        (good.to_bytes()[:-9], "damaged"),
        (b"", "damaged"),
        (replace(good, values=good.values[:, 1:]), "damaged"),
        (ROWS, "rows go to update"),
        (fusion, "not Fusion"),
    ):
        with pytest.raises(InputError, match=cause):
            fusion.add(bad)


def test_skipped_rows_and_forgotten_windows_are_told_where_they_are_fused():
    with pytest.warns(UserWarning, match="skipped 3 rows"):
        assert joined([ROWS, np.full((3, 5), np.nan)]).rejected == 3
    with pytest.warns(UserWarning, match="last 10 of 15 windows"):
        joined([ROWS], store=10)


def test_an_empty_partition_fits_whatever_its_columns_look_like():
    frame = pd.DataFrame(ROWS[:, :2], columns=["a", "b"]).assign(host="h")
    assert joined([frame[:0], frame, frame[:0]]).result().columns == ["a", "b"]


def test_a_series_must_be_cut_between_curves():
    task, series = Curves(curve_length=20), rows_of("curves", 450).ravel()
    fusion = joined([series[:4000], series[4000:8507]], task)
    fusion.update(series[8507:])
    assert (fusion.waiting, numbers(fusion.result().to_dict())) == (
        50,
        expected(series, 200, task=task),
    )
    with pytest.raises(InputError, match="ends 7 values into a curve"):
        joined([series[:4007], series[4007:]], task)


def test_estimates_of_the_first_format_still_open():
    estimates = WindowEstimates.from_bytes(
        (Path(__file__).parent / "estimates-1.msgpack").read_bytes()
    )
    fusion = Fusion(Scatter(), 100)
    fusion.add(estimates)
    assert (fusion.result().records, fusion.waiting) == (400, 5)
    assert fusion.result().location == pytest.approx([10, 20], abs=0.2)
