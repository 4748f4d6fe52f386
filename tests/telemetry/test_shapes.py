"""With no options, every rendering of the plant gives its readings and nothing else."""

import pytest

from tests.telemetry import plant
from tests.telemetry.helpers import (
    RENDERINGS,
    assert_is_the_plant,
    by_series,
    decoded,
    unshaped_for,
)

ROWS = plant.readings(30)


def check(name, rows, first=None):
    plant.chance.seed(0)
    _, samples = decoded(plant.lines(RENDERINGS[name], rows), unshaped_for(name), first)
    assert not samples.rejections
    assert_is_the_plant(by_series(samples), rows)


@pytest.mark.parametrize("name", RENDERINGS)
def test_a_sample_of_everything(name):
    check(name, ROWS)


@pytest.mark.parametrize("name", RENDERINGS)
def test_a_sample_of_one_key(name):
    rows = sorted(ROWS, key=lambda row: row[1])
    check(name, rows, first=len(plant.lines(RENDERINGS[name], rows)) // 2)
