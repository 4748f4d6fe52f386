from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from rfm_stream.formats.codecs.parquet import _numbers


@pytest.mark.parametrize("scale", [0, 2, 9, 22, 30])
@pytest.mark.parametrize("digits", [3, 15, 18, 25])
def test_a_decimal_is_its_nearest_float(digits, scale):
    random = np.random.default_rng(0)
    texts = ["".join(random.choice(list("0123456789"), digits)) for _ in range(200)]
    values = [Decimal(f"{'+-'[at % 2]}{text}e-{scale}") for at, text in enumerate(texts)]
    column = pa.array([None, None, *values], pa.decimal128(38, scale)).slice(1)
    np.testing.assert_array_equal(_numbers(column, ""), [np.nan, *map(float, values)])
