"""Commands on an empty kernel cache, as on a new machine. All other tests find theirs compiled.

Each must give the very bits that it gives with kernels which were compiled in another order.
"""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.support.cli import rfm, write_csv

COMPILING = "compiling kernels"


@pytest.fixture
def file(tmp_path):
    random = np.random.default_rng(0)
    rows = random.normal(size=(600, 2)) + 10 * random.integers(2, size=(600, 1))
    return write_csv(tmp_path / "rows.csv", rows)


@pytest.fixture
def log_of(tmp_path):
    """Runs a command on a cache that is empty at first, and checks what it prints."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run(command):
        done = rfm(*command, env=environment)
        assert done.stdout
        assert done.stdout == rfm(*command).stdout
        assert "damaged" not in done.stderr
        return done.stderr

    return run


def test_score_and_then_two_runs_at_once(file, log_of, tmp_path):
    """`score` compiles kernels as callees that `run` then calls from Python."""
    run = ["run", file, "--task", "clusters", "--clusters", 3, "--window", 100]
    model = tmp_path / "model.json"
    model.write_text(rfm(*run).stdout)

    assert COMPILING in log_of(["score", file, "--model", model])
    with ThreadPoolExecutor() as pool:
        logs = list(pool.map(log_of, [run, run]))
    assert COMPILING in "".join(logs)
    assert COMPILING not in log_of(run)


def test_watch(log_of, tmp_path):
    values = np.random.default_rng(0).normal(180, 2, 1000)
    values[900:920] += 30
    times = 1_790_000_000 + 60 * np.arange(1000)
    rows = list(zip(times.tolist(), values.tolist(), strict=True))
    assert COMPILING in log_of(["watch", write_csv(tmp_path / "kiln.csv", rows, ["time", "temp"])])
