"""`fit` and `score` on real local clusters. One test takes each engine through all its cases."""

import os
from importlib import import_module

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import rfm_stream.dask
from rfm_stream import Clusters, Curves, Fusion, InputError, Scatter, SettingsError
from rfm_stream.library.distributed import fitting
from tests.support.data import TASKS, rows_of
from tools.engines import local_dask, local_spark

CENTRES = {"a": [0, 0], "b": [0, 0], "c": [2, 0], "d": [0, 2]}
ROWS = 20_000  # of each site


@pytest.fixture
def lake(tmp_path):
    """Every tenth row is an outlier, site a is sorted, and a few rows of site b hold a null."""
    random = np.random.default_rng(0)
    for site, centre in CENTRES.items():
        frame = pd.DataFrame(random.normal(centre, size=(ROWS, 2)), columns=["x", "y.z"])
        frame.iloc[::10] += 50
        frame["kind"] = np.where(frame["x"] > 25, "outlier", "clean")
        if site == "a":
            frame = frame.sort_values("x")
        if site == "b":
            frame.loc[1:5, ["x", "kind"]] = [np.nan, "null"]
        for day in (1, 2):
            folder = tmp_path / f"day={day}" / f"site={site}"
            folder.mkdir(parents=True)
            half = frame[(day - 1) * ROWS // 2 : day * ROWS // 2]
            half.to_parquet(folder / "part.parquet", index=False)
    return tmp_path


def check_engine(name, frame, collect, lake):
    engine = import_module(f"rfm_stream.{name}")
    table = pd.read_parquet(lake)
    clean = table[table["kind"] == "clean"][["x", "y.z"]]

    with pytest.warns(UserWarning, match="skipped 5 rows"):
        whole = engine.fit(frame, Scatter())
        again = engine.fit(frame, Scatter())
        in_order = engine.fit(frame, Scatter(), shuffle=False, window=200)
        by_site = engine.fit(frame, Scatter(), key="site", window=500)
    assert whole == again
    assert (whole.columns, whole.stored) == (["x", "y.z"], 79)
    assert "shuffle" not in " ".join(whole.notes)
    assert whole.location == pytest.approx(clean.mean(), abs=0.03)
    assert np.diag(whole.scatter) == pytest.approx(clean.var(), rel=0.1)
    assert "shuffle=True" in in_order.notes[0]

    assert list(by_site) == list(CENTRES)
    for site, result in by_site.items():
        assert result.key == site
        assert result.location == pytest.approx(CENTRES[site], abs=0.03)
        assert result.scatter == pytest.approx(np.eye(2), abs=0.04)

    del by_site["d"]
    scored = collect(engine.score(frame, by_site, key="site"))
    assert list(scored.columns) == [*frame.columns, "distance", "outlier"]
    has_verdict = (scored["site"] != "d") & (scored["kind"] != "null")
    assert scored["distance"].notna().equals(has_verdict.astype(bool))
    assert not scored["outlier"][~has_verdict].any()
    flagged = scored[has_verdict].groupby("kind")["outlier"].mean()
    assert flagged["outlier"] == 1
    assert flagged["clean"] < 0.003

    by_day = engine.fit(frame, Scatter(missing="keep"), columns="y.z", key=["site", "day"])
    assert by_day["d", 2].key == "d/2"
    assert by_day["d", 2].location == pytest.approx([2], abs=0.05)


def test_dask(lake):
    with local_dask() as client:
        assert len(set(client.run(os.getpid).values()) - {os.getpid()}) == 2
        check_engine("dask", dd.read_parquet(lake), lambda frame: frame.compute(), lake)

        # The steps by hand give the bits of one process.
        for model, task, _ in TASKS.values():
            frame = pd.DataFrame(rows_of(model, 4000)).rename(columns=str).assign(host="a")
            alone, fusion = Fusion(task, 200), Fusion(task, 200)
            alone.update(frame)
            parts = dd.from_pandas(frame, chunksize=600).to_delayed()
            fusion.add(dask.compute(*map(dask.delayed(fusion.estimate), parts)))
            assert fusion.result() == alone.result()


def test_spark(lake, java):
    with local_spark() as spark:
        check_engine("spark", spark.read.parquet(str(lake)), lambda frame: frame.toPandas(), lake)


def noise(count, columns=2):
    return np.random.default_rng(0).normal(size=(count, columns))


def test_each_pile_is_a_subsample_of_the_whole(monkeypatch):
    monkeypatch.setattr(fitting, "_PILE_BYTES", 2**14)
    rows = np.sort(noise(40_000, 1), axis=0)
    frame = dd.from_pandas(pd.DataFrame(rows), npartitions=7)
    result = rfm_stream.dask.fit(frame, Scatter(), window=300)
    assert result.stored == 133
    assert result.spread == pytest.approx(np.ones((1, 1)), abs=0.04)
    assert result.scatter == pytest.approx(np.ones((1, 1)), abs=0.04)


def test_vectors_and_clusters():
    rows = noise(4000, 3) + np.repeat([[0], [20]], 2000, axis=0)
    table = pd.DataFrame({"n": np.arange(4000), "v": list(rows)})
    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_pandas(table, npartitions=4)
        frame = frame[frame["n"] >= 1000]  # which empties the first partition
        result = rfm_stream.dask.fit(frame, Clusters(2), columns=["v"], window=500)
        clusters = rfm_stream.dask.score(frame, result)["cluster"].compute()
    assert result.columns == ["v.0", "v.1", "v.2"]
    assert result.centres[clusters[:1000].mode()[0]] == pytest.approx([0, 0, 0], abs=0.2)
    assert result.centres[clusters[1000:].mode()[0]] == pytest.approx([20, 20, 20], abs=0.2)


def test_keys_that_get_no_result_are_named():
    table = pd.DataFrame(noise(1000), columns=["x", "y"]).assign(pump=7.0)
    table.loc[:2, "pump"] = [8, np.nan, np.nan]
    frame = dd.from_pandas(table, npartitions=2)
    with pytest.warns(UserWarning) as caught:
        results = rfm_stream.dask.fit(frame, Scatter(), key="pump")
    assert list(results) == [7]
    assert "2 rows whose key is null" in str(caught[0].message)
    assert "no result for the keys '8': too few" in str(caught[1].message)


def test_mistakes_are_refused_before_any_work():
    table = pd.DataFrame(noise(1000), columns=["x", "y"]).assign(site="a")
    frame = dd.from_pandas(table, npartitions=2)
    fit, score = rfm_stream.dask.fit, rfm_stream.dask.score
    result = fit(frame, Scatter())
    mistakes = {
        "has no 'pump'": lambda: fit(frame, Scatter(), key="pump"),
        "'site' holds no numbers": lambda: fit(frame, Scatter(), columns=["x", "site"]),
        "shuffle=False": lambda: fit(frame, Curves(curve_length=24), columns="x"),
        "window": lambda: fit(frame, Scatter(), window=2),
        "no rows": lambda: fit(frame[frame["x"] > 99], Scatter()),
        "Dask data frame": lambda: fit(table, Scatter()),
        "leave out key": lambda: score(frame, result, key="site"),
        "with key=": lambda: score(frame, {"a": result}),
        "has no 'y'": lambda: score(frame[["x"]], result),
        "'distance', 'outlier' already": lambda: score(score(frame, result), result),
    }
    for words, mistake in mistakes.items():
        with pytest.raises((SettingsError, InputError), match=words):
            mistake()
