"""Fuzz the decoders, with every load of a kernel checked against its buffer.

Runs the checks of tests/formats/fuzzing.py on fresh seeds. A failure names its seed.
"""

import argparse
import logging
import os
import time
from itertools import count
from random import Random

_MESSAGES, _DECIMALS = 500, 20_000


def _check_that_loads_are_checked() -> None:
    import numpy as np

    from rfm_stream.formats.kernels.words import is_utf8

    try:
        is_utf8(np.zeros(16, dtype=np.uint8)[:4], 0, 8)
    except IndexError:
        return
    raise SystemExit("bounds checks are off")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--seed", type=int, default=0, help="of the first round")
    options = parser.parse_args()
    os.environ["NUMBA_BOUNDSCHECK"] = "1"  # before numba is imported
    logging.disable()
    from tests.formats import fuzzing
    from tests.formats.generators import CASES

    _check_that_loads_are_checked()
    files, deadline = fuzzing.sample_files() * 10, time.monotonic() + options.seconds
    for rounds, seed in enumerate(count(options.seed), 1):
        random = Random(seed)
        try:
            fuzzing.check_decimals(random, _DECIMALS)
            for format, shape in CASES:
                fuzzing.check_messages(random, format, shape, _MESSAGES)
                for _ in range(10):
                    fuzzing.check_sampling(random, format, shape)
            for content in files:
                fuzzing.check_file(random, content)
        except Exception as error:
            error.add_note(f"repeat with --seed {seed}")
            raise
        if time.monotonic() > deadline:
            print(
                f"no fault in {rounds * len(CASES) * _MESSAGES:,} messages, "
                f"{rounds * _DECIMALS:,} decimals and {rounds * len(files):,} files"
            )
            return


if __name__ == "__main__":
    main()
