import numpy as np
import pytest

from rfm_stream import Location, Scatter
from rfm_stream.estimators.numerics import average
from rfm_stream.estimators.scatter.layout import triangle_cells
from tests.fusion.test_depth import depths_by_definition
from tests.tasks.centred_tools import estimate, every_rule, fit, normal


@pytest.mark.parametrize(("rule", "count"), [("deepest", 1), ("deepest40", 21)])
def test_the_papers_rules_equal_plain_numpy(rule, count):
    method, estimates = estimate(Scatter(fusion=rule), normal(80, 50, 3))
    fuser = method.fuser(51)
    for one in estimates[:, None]:
        fuser.extend(one)
    fields, stored = fuser.fields(), estimates[-51:]
    parts = {"location": stored[:, :3], "scatter": stored[:, 3 + triangle_cells(3)]}
    for name, points in parts.items():
        deepest = np.argsort(-depths_by_definition(points))[:count]
        np.testing.assert_allclose(fields[name], points[deepest].mean(axis=0), atol=1e-14)
    assert fields["used"] == count
    assert fields["newest"]["depth"] == pytest.approx(depths_by_definition(stored[:, :3])[-1])


@every_rule
@pytest.mark.parametrize("values", [[0, 0, 0, 10, 20], [10, 20, 0, 0, 0], [20, 0, 10, 0, 0]])
def test_duplicates_count(rule, values):
    rows = np.repeat(np.array(values, dtype=float), 5)[:, None]
    assert fit(rows, Location(fusion=rule), 5).location.tolist() == [0]


@every_rule
def test_equal_estimates_give_that_estimate(rule):
    window = normal(100, 3)
    one, many = fit(window), fit(np.tile(window, (7, 1)), Scatter(fusion=rule), 100)
    assert np.array_equal(many.location, one.location)
    assert np.array_equal(many.scatter, one.scatter)


def test_an_average_does_not_overflow():
    mean = np.empty(2)
    rows = np.array([[0, 1.7e308, 1.7e308], [0, 5, 5], [0, -1.7e308, 1.7e308]])
    average(rows, np.array([True, False, True]), 1, mean)
    assert mean.tolist() == [0, 1.7e308]
