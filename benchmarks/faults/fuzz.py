"""Fuzz the decoders, by running the checks of tests/formats/fuzzing.py on fresh seeds.

A failure names its seed, so that it can be repeated.
"""

import logging
import time
from random import Random

import numpy as np

from benchmarks.tables import Table
from rfm_stream.formats.kernels.words import is_utf8
from tests.formats import fuzzing
from tests.formats.generators import CASES

_MESSAGES = 500  # of each format and shape, in a round
_DECIMALS = 20_000
_SAMPLINGS = 10


def fuzz(seconds: float, seed: int) -> Table:
    logging.disable()
    _require_bounds_checks()
    files = fuzzing.sample_files() * 10
    deadline = time.monotonic() + seconds

    rounds = 0
    while rounds == 0 or time.monotonic() < deadline:
        try:
            _one_round(Random(seed + rounds), files)
        except Exception as error:
            error.add_note(f"repeat with --seed {seed + rounds}")
            raise
        rounds += 1

    yield "Checked without a fault", "Count"
    yield "Messages", rounds * len(CASES) * _MESSAGES
    yield "Decimals", rounds * _DECIMALS
    yield "Files", rounds * len(files)


def _require_bounds_checks() -> None:
    """Without them, a kernel that read past its buffer would mostly go unnoticed."""
    four_bytes = np.zeros(16, dtype=np.uint8)[:4]
    try:
        is_utf8(four_bytes, 0, 8)
    except IndexError:
        return
    raise SystemExit("bounds checks are off")


def _one_round(random: Random, files: list[bytes]) -> None:
    fuzzing.check_decimals(random, _DECIMALS)
    for format, shape in CASES:
        fuzzing.check_messages(random, format, shape, _MESSAGES)
        for _ in range(_SAMPLINGS):
            fuzzing.check_sampling(random, format, shape)
    for content in files:
        fuzzing.check_file(random, content)
