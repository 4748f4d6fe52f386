import copy
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from rfm_stream import Curves, Fusion, InputError, Scatter, SettingsError
from rfm_stream.engine.cores import available_cpus
from tests.support.data import TASKS, expected, numbers, rows_of

ROWS = rows_of(count=5050)


@pytest.mark.parametrize(
    "kind",
    [
        np.array,
        np.asfortranarray,
        np.ndarray.tolist,
        lambda rows: pd.DataFrame(rows, columns=["x1", "x2", "x3", "x4", "x5"]),
    ],
)
@pytest.mark.parametrize("workers", [1, 4])
def test_the_split_the_container_and_the_workers_change_nothing(kind, workers):
    fusion = Fusion(Scatter(), window=200, workers=workers)
    for part in np.split(ROWS, [0, 1, 199, 200, 3333]):
        fusion.update(kind(part))
    assert numbers(fusion.result().to_dict()) == expected(ROWS, 200)
    assert fusion.waiting == 50


def test_columns_are_picked_from_a_frame_by_name():
    fusion = Fusion(Scatter(), columns=["b", "a"])
    fusion.update(pd.DataFrame({"a": ROWS[:, 1], "when": "now", "b": ROWS[:, 0]}))
    assert fusion.result().columns == ["b", "a"]
    assert fusion.result().location.tolist() == expected(ROWS[:, :2], 1000)["location"]


def test_rows_short_of_a_window_give_a_result_and_stay():
    fusion = Fusion(Scatter())
    fusion.update(ROWS[:300])
    assert (fusion.result().records, "short of a window" in fusion.result().notes[0]) == (300, True)
    fusion.update(ROWS[300:])
    assert numbers(fusion.result().to_dict()) == expected(ROWS, 1000)


def test_rows_that_are_not_finite_are_skipped_with_a_warning():
    fusion = Fusion(Scatter())
    with pytest.warns(UserWarning, match="skipped 2 rows"):
        fusion.update(np.insert(ROWS, [3, 900], [[np.nan], [np.inf]], axis=0))
    assert (fusion.rejected, numbers(fusion.result().to_dict())) == (2, expected(ROWS, 1000))


def test_a_bad_value_drops_its_curve_and_shifts_no_other():
    curves = rows_of("curves", 301)
    series, fusion = curves.ravel().copy(), Fusion(Curves(curve_length=20), window=100)
    series[45] = np.nan
    with pytest.warns(UserWarning, match="skipped 1"):
        fusion.update(series)
    assert (
        fusion.result().mean.tolist()
        == expected(np.delete(curves, 2, 0), 100, task=Curves())["mean"]
    )


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_goes_on_as_the_original_would(clone):
    fusion = Fusion(Scatter(), window=200)
    fusion.update(ROWS[:2500])
    fusion = clone(fusion)
    fusion.update(ROWS[2500:])
    assert numbers(fusion.result().to_dict()) == expected(ROWS, 200)


def test_mistakes_are_named():
    for arguments, cause in (
        ((Scatter,), "such as Scatter"),
        ((Scatter(), 0), "window"),
        ((Scatter(), 9, 1.5), "store"),
    ):
        with pytest.raises(SettingsError, match=cause):
            Fusion(*arguments)
    fusion = Fusion(Scatter())
    with pytest.raises(InputError, match="no result before"):
        fusion.result()
    fusion.update(ROWS[:2])
    with pytest.raises(InputError, match="too few"):
        fusion.result()
    with pytest.raises(InputError, match="5"):
        fusion.update(ROWS[:, :3])


@pytest.mark.parametrize(
    ("files", "most"),
    [
        ({"sys/fs/cgroup/cpu.max": "50000 100000"}, 1),
        ({"sys/fs/cgroup/cpu.max": "max 100000"}, 64),
        ({"proc/self/cgroup": "0::/a/b", "sys/fs/cgroup/a/cpu.max": "250000 100000"}, 3),
        (
            {
                "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "400",
                "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100",
            },
            4,
        ),
        ({"sys/fs/cgroup/cpu/cpu.cfs_quota_us": "-1"}, 64),
    ],
)
def test_workers_respect_a_containers_quota(files, most, tmp_path, monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(64)), raising=False)
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert available_cpus(tmp_path) == most


@pytest.mark.parametrize("task", TASKS)
def test_the_callers_rows_are_left_alone_and_may_be_read_only(task):
    model, settings, _ = TASKS[task]
    rows = rows_of(model, 700)
    first = expected(rows, 200, task=settings)
    assert (rows == rows_of(model, 700)).all()
    rows.flags.writeable = False
    assert expected(rows, 200, task=settings) == first


@pytest.mark.filterwarnings("error")
def test_rows_may_come_one_by_one():
    frame = pd.DataFrame(ROWS[:200], columns=["x1", "x2", "x3", "x4", "x5"])
    by_name, by_place = Fusion(Scatter(), 200), Fusion(Scatter(), 200, columns=list(frame))
    for _, row in frame.iterrows():
        by_name.update(row)
        by_place.update(row.to_numpy())
    assert by_name.result() == by_place.result()
    assert numbers(by_name.result().to_dict()) == expected(ROWS[:200], 200)


def test_doubtful_columns_get_one_warning(recwarn):
    fusion = Fusion(Scatter())
    for row in ROWS[:9]:
        fusion.update(row)
    fusion = Fusion(Scatter())
    for _ in range(2):
        fusion.update({"at": 1.7e9 + np.arange(50), "a": ROWS[:50, 0]})
    fusion = Fusion(Scatter())
    for part in np.split(np.arange(100), 2):
        fusion.update(pd.Series(ROWS[part, 0], part))
    assert [str(each.message).partition(":")[0] for each in recwarn] == [
        "each call's 5 values are read as rows of one column",
        "'at' looks like a timestamp",
    ]


def test_the_column_that_spoils_every_row_is_named():
    fusion = Fusion(Scatter())
    with pytest.warns(UserWarning, match="skipped 9 rows .* in 'gone'$"):
        fusion.update({"a": ROWS[:9, 0], "gone": np.full(9, np.nan)})
    with pytest.raises(InputError, match="all 9 were skipped"):
        fusion.result()


NAMES = ["x1", "x2", "x3", "x4", "x5"]
TABLE = pa.table(dict(zip(NAMES, ROWS.T, strict=True)))


@pytest.mark.parametrize(
    "kind",
    [
        lambda table: table,
        lambda table: table.to_reader(333),
        lambda table: table.to_batches(700),
        lambda table: (batch.to_pandas() for batch in table.to_batches(700)),
        pl.from_arrow,
        lambda table: pl.from_arrow(table).iter_slices(1234),
        lambda table: table.to_pandas(),
    ],
)
def test_tables_give_their_numeric_columns_by_name(kind):
    count = len(ROWS)
    others = {
        "host": pa.array(["a"] * count),
        "rack": pa.array(["7"] * count).dictionary_encode(),
        "up": pa.array([True] * count),
        "at": pa.array(np.arange(count).astype("M8[ms]")),
    }
    fusion = Fusion(Scatter())
    fusion.update(kind(pa.table(others | dict(zip(NAMES, TABLE.columns, strict=True)))))
    assert numbers(fusion.result().to_dict()) == expected(ROWS, 1000)


@pytest.mark.parametrize("kind", [pa.table, pl.DataFrame])
def test_the_fields_of_a_struct_can_be_asked_for(kind):
    fusion = Fusion(Scatter(), columns=["cpu.user", "cpu.idle"])
    fusion.update(kind({"cpu": [{"idle": b, "user": a} for a, b in ROWS[:1000, :2].tolist()]}))
    assert fusion.result().location.tolist() == expected(ROWS[:1000, :2], 1000)["location"]


def test_tables_that_cannot_be_read_are_named():
    with pytest.raises(InputError, match="LazyFrame is lazy"):
        Fusion(Scatter()).update(pl.from_arrow(TABLE).lazy())
    with pytest.raises(InputError, match="same name"):
        Fusion(Scatter()).update(pa.table([[1], [2]], names=["a", "a"]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("task", TASKS)
def test_rows_with_missing_cells_are_kept_if_asked(task):
    model, settings, _ = TASKS[task]
    rows = rows_of(model, 1000)
    rows[np.arange(0, 1000, 4), np.arange(250) % rows.shape[1]] = np.nan
    fusion = Fusion(settings, 200, missing="keep", missing_values=[-200, -999.9])
    marked = np.where(
        np.isnan(rows), [[-200], [-200], [np.float32(-999.9)], [-999.9], [np.nan]] * 200, rows
    )
    before = marked.copy()
    fusion.update(marked)
    np.testing.assert_array_equal(marked, before)
    assert fusion.result().records == 1000
    assert numbers(fusion.result().to_dict()) == expected(
        rows, 200, task=replace(settings, missing="keep")
    )


def test_a_row_with_no_value_is_skipped_all_the_same():
    fusion = Fusion(Scatter(), missing="keep")
    with pytest.warns(UserWarning, match="skipped 1 rows that hold no value$"):
        fusion.update([[np.nan, np.inf], [1, np.inf], [1, None], [1, 2]])
    assert (fusion.rejected, fusion.waiting) == (1, 3)


def test_a_missing_value_rejects_its_row_by_default():
    fusion = Fusion(Scatter(), missing_values=-200)
    with pytest.warns(UserWarning, match="skipped 1 rows .* in 'x1'"):
        fusion.update([[-200, 1], [1, 2]])
    assert (fusion.rejected, fusion.waiting) == (1, 1)
    for options in ({"missing": "drop"}, {"missing_values": ["n/a"]}):
        with pytest.raises(SettingsError, match=next(iter(options))):
            Fusion(Scatter(), **options)
