import json
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.path import Path

from rfm_stream import Clusters, Curves, Fusion, InputError, Location, Result, Scatter
from tests.support.data import TASKS, rows_of

FRAME = pd.DataFrame(rows_of(count=3000)[:, :3], columns=["volts", "amps", "<b>&"])


def fused(task, rows=FRAME, **options):
    fusion = Fusion(task, 200, workers=1, **options)
    fusion.update(rows)
    return fusion.result()


@pytest.fixture(autouse=True)
def _no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_frames_carry_the_names():
    result = fused(Scatter(target="amps"))
    assert result.to_frame().loc["amps"].tolist() == [
        result.location[1],
        np.sqrt(result.scatter[1, 1]),
    ]
    assert result.to_frame("scatter").loc["volts", "<b>&"] == result.scatter[0, 2]
    assert result.to_frame("components").loc[2, "volts"] == result.components[2, 0]
    assert result.to_frame("eigenvalues").index.name == "component"
    assert list(result.to_frame("coefficients").index) == ["volts", "<b>&"]
    assert result.to_frame("scatter", library="polars")["column"].to_list() == list(FRAME)
    assert result.to_frame(library="pyarrow").column_names == ["column", "location", "deviation"]
    some = FRAME.iloc[[7, 3]]
    assert (
        result.score(some).to_frame(some.index).loc[3, "distance"] == result.score(some).distance[1]
    )


def test_clusters_and_folded_curves_have_their_own_labels():
    result = fused(Clusters(2), FRAME.rename(columns={"amps": "weight"}))
    assert result.to_frame().to_numpy().tolist() == np.c_[result.centres, result.weights].tolist()
    assert "cluster" in result.score(FRAME.to_numpy()).to_frame()
    curves = fused(Curves(curve_length=20), rows_of("curves", 400).ravel(), columns=["load"])
    assert curves.to_frame().loc["load[3]", "mean"] == curves.mean[3]


@pytest.mark.parametrize("task", TASKS)
def test_every_result_shows_itself_also_when_read_back(task):
    model, settings, _ = TASKS[task]
    rows = rows_of(model, 1000)
    result = Result.from_dict(json.loads(json.dumps(fused(settings, rows).to_dict())))
    text = " ".join(ElementTree.fromstring(result._repr_html_()).itertext())
    assert f"Result: {task}" in text
    assert f"{result.to_frame().iloc[0, 0]:.5g}" in text
    flagged = f"outliers ({result.score(rows).outlier.sum():,})"
    for kind in (None, "curves", "distances"):
        axes = result.plot(rows, kind)
        assert flagged in axes.get_legend_handles_labels()[1]
    axes.figure.canvas.draw()
    assert result.plot().has_data()


def test_names_and_notes_are_escaped_and_wide_tables_are_cut():
    page = fused(Scatter(), FRAME.assign(**{"<i>": 1.0}))._repr_html_()
    assert "<b>&" in ElementTree.fromstring(page).itertext()
    assert "Note: no spread" in page
    assert "<i>" not in page
    wide = fused(Location(), np.random.default_rng(0).normal(size=(200, 500)))._repr_html_()
    assert "500 rows" in wide
    assert len(wide) < 5000


@pytest.mark.parametrize("task", [Scatter(), Location()])
def test_the_ellipse_parts_the_rows_as_the_scores_do(task):
    rows = np.random.default_rng(0).normal(size=(4000, 2)) @ [[1, 20], [0, 10]]
    rows[::10] *= 4
    result = fused(task, rows)
    axes = result.plot(rows, columns=["x2", "x1"])
    inside = Path(axes.lines[0].get_xydata()).contains_points(rows[:, ::-1])
    assert (inside != result.score(rows).outlier).mean() > 0.999
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x2", "x1")


def test_far_and_broken_rows_do_not_set_the_view():
    rows = np.vstack([FRAME, [[1e300, 0, 0], [np.nan, 0, 0], [np.inf, 0, 0]]])
    result, axes = fused(Scatter()), plt.subplots()[1]
    assert result.plot(rows, ax=axes) is axes
    assert max(map(abs, axes.get_xlim())) < 30
    assert result.plot(rows, "curves").get_ylim()[1] < 30
    assert result.plot(rows, "distances").get_ylim()[1] < 1e5


def test_mistakes_are_named():
    result = fused(Scatter())
    for mistake, cause in (
        (lambda: result.to_frame("centres"), "choose from location, scatter"),
        (lambda: result.to_frame(library="excel"), "'polars'"),
        (lambda: result.plot(kind="clusters"), "choose from ellipse"),
        (lambda: result.plot(kind="distances"), "needs rows"),
        (lambda: result.plot(columns=["volts", "ohms"]), "two of"),
    ):
        with pytest.raises(InputError, match=cause):
            mistake()
