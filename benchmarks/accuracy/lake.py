"""A lake of Parquet files by day and site, fitted and scored by the command, Dask and Spark.

It has ten columns and four sites, of which one is sorted by a column. A tenth of the rows are
outliers. Each way is held against a copy that is shuffled in memory.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.linalg import norm

from benchmarks.tables import Table
from rfm_stream import Fusion, Result, Scatter
from tools.engines import local_dask, local_spark

SITES = "abcd"
DAYS = 5
COLUMNS = [f"x{number}" for number in range(10)]

Results = dict[str | None, Result]  # by site, and under None that of all rows


class Spent(NamedTuple):
    seconds: float
    megabytes: int


def site_rows(site: str, count: int) -> np.ndarray:
    number = SITES.index(site)
    random = np.random.default_rng(number)
    rows = random.standard_normal((count, len(COLUMNS)), np.float32) + np.float32(10 + number / 2)
    rows[random.random(count) < 0.1] += 20
    return rows[np.argsort(rows[:, 0])] if site == "b" else rows


def write_lake(lake: Path, rows: int, change: Callable[[pa.Table], pa.Table] | None = None) -> Path:
    for site in SITES:
        for day, part in enumerate(np.array_split(site_rows(site, rows // len(SITES)), DAYS)):
            table = pa.table(dict(zip(COLUMNS, part.T, strict=True)))
            folder = lake / f"day={day}" / f"site={site}"
            folder.mkdir(parents=True)
            pq.write_table(
                change(table) if change else table, folder / "0.parquet", use_dictionary=False
            )
    return lake


def in_memory(rows: int) -> Results:
    def shuffled(table: np.ndarray) -> Result:
        fusion = Fusion(Scatter(), store="all")
        fusion.update(table[np.random.default_rng(9).permutation(len(table))])
        return fusion.result()

    tables = {site: site_rows(site, rows // len(SITES)) for site in SITES}
    by_site: Results = {site: shuffled(table) for site, table in tables.items()}
    return by_site | {None: shuffled(np.concatenate(list(tables.values())))}


def command(*arguments: object) -> Spent:
    """A small process starts it, since a child's peak memory counts its parent's at the fork."""
    waiter = "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True); "
    waiter += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss // 1024)"
    words = [sys.executable, "-c", waiter, sys.executable, "-m", "rfm_stream", *map(str, arguments)]
    start = time.perf_counter()
    megabytes = subprocess.run(words, check=True, capture_output=True).stdout
    return Spent(time.perf_counter() - start, int(megabytes))


class Way(NamedTuple):
    fit: Callable[[str | None], Results]  # takes the key
    score: Callable[[Results, Path], object]  # writes the verdicts there


@contextmanager
def by_command(lake: Path) -> Iterator[Way]:
    model = lake.with_suffix(".json")

    def fit(key: str | None) -> Results:
        command("run", lake, "--shuffle", "--to", model, *(["--key", key] if key else []))
        results = map(Result.from_dict, map(json.loads, model.read_text().splitlines()))
        return {result.key: result for result in results}

    def score(_: Results, to: Path) -> None:
        command("score", lake, "--key", "site", "--model", model, "--carry", "day,x0", "--to", to)

    yield Way(fit, score)


@contextmanager
def on_dask(lake: Path) -> Iterator[Way]:
    import dask.dataframe as dd

    from rfm_stream.dask import fit, score

    def write(results: Results, to: Path) -> None:
        scored = score(frame, results, key="site")
        scored[scored["outlier"]].to_parquet(to)

    with local_dask():
        frame = dd.read_parquet(lake)
        yield Way(lambda key: _by_key(fit(frame, Scatter(), key=key)), write)


@contextmanager
def on_spark(lake: Path) -> Iterator[Way]:
    from rfm_stream.spark import fit, score

    def write(results: Results, to: Path) -> None:
        score(frame, results, key="site").where("outlier").write.parquet(os.fspath(to))

    with local_spark() as spark:
        frame = spark.read.parquet(os.fspath(lake))
        yield Way(lambda key: _by_key(fit(frame, Scatter(), key=key)), write)


def _by_key(fitted: Any) -> Results:
    return fitted if isinstance(fitted, dict) else {None: fitted}


def _timed(function: Callable[..., Any], *arguments: object) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def _worst_error(found: Results, wanted: Results, field: str) -> str:
    errors = [
        norm(found[key][field] - each[field]) / norm(each[field]) for key, each in wanted.items()
    ]
    return f"{max(errors):.3%}"


def engines(rows: int) -> Table:
    yield "Run", "All rows, s", "By site, s", "Scoring, s", "Location", "Scatter", "Flagged"
    wanted = in_memory(rows)
    with tempfile.TemporaryDirectory() as folder:
        lake = write_lake(Path(folder, "lake"), rows)
        for title, opened in ("Command", by_command), ("Dask", on_dask), ("Spark", on_spark):
            verdicts = Path(folder, f"{title}.parquet")
            with opened(lake) as way:
                whole, whole_seconds = _timed(way.fit, None)
                by_site, site_seconds = _timed(way.fit, "site")
                _, score_seconds = _timed(way.score, by_site, verdicts)

            errors = [
                _worst_error(whole | by_site, wanted, name) for name in ("location", "scatter")
            ]
            flagged = pq.read_table(verdicts, columns=["outlier"])["outlier"].to_numpy().sum()
            yield (
                title,
                whole_seconds,
                site_seconds,
                score_seconds,
                *errors,
                f"{flagged / rows:.2%}",
            )


def _with_decimals(table: pa.Table) -> pa.Table:
    return table.set_column(3, COLUMNS[3], table[COLUMNS[3]].cast(pa.decimal128(12, 4)))


def _with_nulls(table: pa.Table) -> pa.Table:
    is_null = np.random.default_rng(0).random(len(table)) < 0.02
    return table.set_column(3, COLUMNS[3], pa.array(table[COLUMNS[3]].to_numpy(), mask=is_null))


def costs(rows: int) -> Table:
    """The least of three runs each, taken in turns."""
    yield "`run`", "Seconds", "Of the first", "MB"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        lake = write_lake(folder / "lake", rows)
        runs = {
            "Plain": [lake],
            "A decimal column": [write_lake(folder / "decimals", rows, _with_decimals)],
            "2% of rows with a null": [write_lake(folder / "nulls", rows, _with_nulls)],
            "`--shuffle`": [lake, "--shuffle"],
            "`--shuffle --key site`": [lake, "--shuffle", "--key", "site"],
            "`--shuffle`, a tenth of the rows": [
                write_lake(folder / "tenth", rows // 10),
                "--shuffle",
            ],
        }
        turns = [
            [command("run", *arguments, "--to", folder / "out.json") for arguments in runs.values()]
            for _ in range(3)
        ]
    best = [min(spent) for spent in zip(*turns, strict=True)]
    for title, spent in zip(runs, best, strict=True):
        yield title, spent.seconds, spent.seconds / best[0].seconds, spent.megabytes
