"""The paper's 10 million rows, estimated in partitions on Dask or Spark and fused in one place.

    python -m benchmarks.accuracy.partitions             # a local Dask cluster of two processes
    python -m benchmarks.accuracy.partitions spark       # Spark's local mode:
needs pyspark and Java

The rows lie in Parquet files. Each way must give the result of one process, bit for bit.
"""

import argparse
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.linalg import norm

from rfm_stream import Fusion, Result, Scatter
from rfm_stream.simulation import ScatterModel

MODEL = ScatterModel()
PARTITION_ROWS = 1_000_000
Way = Callable[[Fusion, list[Path]], None]


def written(folder: Path, rows: int) -> list[Path]:
    random, files = np.random.default_rng(0), []
    for start in range(0, rows, PARTITION_ROWS):
        outlying = random.random(min(PARTITION_ROWS, rows - start)) < MODEL.outliers
        columns = dict(zip(MODEL.columns, MODEL.draw(random, outlying).rows.T, strict=True))
        files.append(folder / f"{len(files):04}.parquet")
        pq.write_table(pa.table(columns), files[-1], compression="none", use_dictionary=False)
    return files


def in_one_process(fusion: Fusion, files: list[Path]) -> None:
    fusion.update(pq.read_table(file, use_threads=False) for file in files)


@contextmanager
def on_dask() -> Iterator[Way]:
    import dask
    import dask.dataframe as dd
    from dask.distributed import Client

    def run(fusion: Fusion, files: list[Path]) -> None:
        parts = dd.read_parquet(files, split_row_groups=False).to_delayed()
        fusion.add(dask.compute(*map(dask.delayed(fusion.estimate), parts)))

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, **local):
        yield run


@contextmanager
def on_spark() -> Iterator[Way]:
    from pyspark import TaskContext
    from pyspark.sql import SparkSession

    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
    }
    spark = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()

    def run(fusion: Fusion, files: list[Path]) -> None:
        def estimate(batches: Iterator[Any]) -> Iterator[Any]:
            data, number = fusion.estimate(batches).to_bytes(), TaskContext.get().partitionId()
            yield pa.record_batch({"partition": [number], "estimates": [data]})

        # Spark would order the files of one read by their size, and may pack or split them.
        spark.conf.set("spark.sql.files.minPartitionNum", 1)
        table = spark.read.parquet(str(files[0]))
        for file in files[1:]:
            table = table.union(spark.read.schema(table.schema).parquet(str(file)))
        parts = table.mapInArrow(estimate, "partition long, estimates binary").collect()
        fusion.add(part.estimates for part in sorted(parts))

    try:
        yield run
    finally:
        spark.stop()


def timed(way: Way, files: list[Path], rows: int) -> tuple[Result, float]:
    """After a run on two files, in which the workers start and load their kernels."""
    for some in (files[:2], files):
        fusion = Fusion(Scatter(), store=rows // 1000, workers=1)
        start = time.perf_counter()
        way(fusion, some)
        result = fusion.result()
    return result, time.perf_counter() - start


def main() -> None:
    ways = {"dask": ("Dask, 2 processes", on_dask), "spark": ("Spark, 2 cores", on_spark)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ways", nargs="*", default=["dask"], metavar="dask|spark")
    parser.add_argument("--rows", type=int, default=10_000_000)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        files = written(Path(folder), arguments.rows)
        runs = {"One thread": timed(in_one_process, files, arguments.rows)}
        for name, cluster in map(ways.__getitem__, arguments.ways):
            with cluster() as way:
                runs[name] = timed(way, files, arguments.rows)
    wanted, single = runs["One thread"]
    truth = MODEL.truth["scatter"]
    print("| Run | Rows | Seconds | Speed-up | Location error | Scatter error | Same bits |")
    print("|---|---|---|---|---|---|---|")
    for name, (result, seconds) in runs.items():
        print(
            f"| {name} | {result.records:,} | {seconds:.2f} | {single / seconds:.2f} "
            f"| {norm(result.location):.4f} | {norm(result.scatter - truth) / norm(truth):.4f} "
            f"| {'yes' if result == wanted else 'NO'} |"
        )
    if any(result != wanted for result, _ in runs.values()):
        sys.exit("the results differ")


if __name__ == "__main__":
    main()
