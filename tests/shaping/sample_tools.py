"""Samples from plain lists, and rows back to plain lists."""

import numpy as np

from rfm_stream.blocks import SECOND, Samples, SeriesName

START = 1_790_000_040
NOW = START + 10 * 86_400


def block_of(samples, kind="gauge"):
    """`samples` are (seconds after START, key, column, value)."""
    series = {}
    codes = [series.setdefault(SeriesName(k, c, kind), len(series)) for _, k, c, _ in samples]
    times = np.array([round((START + each[0]) * SECOND) for each in samples], np.int64)
    values = np.array([each[3] for each in samples], float)
    positions = np.arange(len(samples))
    return Samples(times, np.array(codes, np.int64), values, positions, list(series))


def plain(batches):
    """(key, seconds after START, values by column), with None for a missing cell."""
    return sorted(
        (
            (
                rows.key,
                (time - START * SECOND) / SECOND,
                {n: None if v != v else v for n, v in zip(rows.columns, values, strict=True)},
            )
            for rows in batches
            for time, values in zip(rows.times.tolist(), rows.values.tolist(), strict=True)
        ),
        key=lambda row: row[:2],
    )
