"""Rows to test on, and what the library makes of them."""

import re

import numpy as np

from rfm_stream import Clusters, Curves, Fusion, Location, Scatter
from rfm_stream.simulation import simulate

# For each task: its model, its object, and its flags.
TASKS = {
    "scatter": ("scatter", Scatter(), []),
    "location": ("scatter", Location(fusion="deepest40"), ["--fusion", "deepest40"]),
    "curves": ("curves", Curves(), []),
    "clusters": ("clusters", Clusters(3, trim=0.35), ["--clusters", 3, "--trim", 0.35]),
}
_OF_A_FILE = re.compile("--store all|--shuffle")


def rows_of(model="scatter", count=10_000, **options):
    return np.concatenate([sample.rows for sample in simulate(model, count, **options)])


def expected(rows, window, store=1000, task=None):
    fusion = Fusion(task or Scatter(), window=window, store=store, workers=1)
    fusion.update(rows)
    return numbers(fusion.result().to_dict())


def numbers(result):
    """A result without the fields that say who made it, or the notes that only a file gets."""
    fields = {name: value for name, value in result.items() if name not in ("job", "key")}
    fields["notes"] = [note for note in result["notes"] if not _OF_A_FILE.search(note)]
    return fields
