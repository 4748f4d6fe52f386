"""The paper's 10 million rows, estimated in partitions on Dask or Spark and fused in one place.

The rows lie in Parquet files. Each way must give the result of one process, bit for bit.
"""

import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.linalg import norm

from benchmarks.accuracy.models import MODEL, scatter_error
from benchmarks.tables import Table
from rfm_stream import Fusion, Result, Scatter

PARTITION_ROWS = 1_000_000

# A way to get the rows of some files into a Fusion.
Way = Callable[[Fusion, list[Path]], None]


def write_partitions(folder: Path, rows: int) -> list[Path]:
    random = np.random.default_rng(0)
    files = []
    for start in range(0, rows, PARTITION_ROWS):
        outlying = random.random(min(PARTITION_ROWS, rows - start)) < MODEL.outliers
        columns = dict(zip(MODEL.columns, MODEL.draw(random, outlying).rows.T, strict=True))
        file = folder / f"{len(files):04}.parquet"
        pq.write_table(pa.table(columns), file, compression="none", use_dictionary=False)
        files.append(file)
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
        def estimate(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            data = fusion.estimate(batches).to_bytes()
            number = TaskContext.get().partitionId()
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
    """The result, and the seconds that it took."""

    def fuse(some_files: list[Path]) -> Result:
        fusion = Fusion(Scatter(), store=rows // 1000, workers=1)
        way(fusion, some_files)
        return fusion.result()

    fuse(files[:2])  # the workers start, and load their kernels
    start = time.perf_counter()
    result = fuse(files)
    return result, time.perf_counter() - start


def _beside_one_thread(title: str, cluster: AbstractContextManager[Way], rows: int) -> Table:
    yield "Run", "Rows", "Seconds", "Location error", "Scatter error"
    with tempfile.TemporaryDirectory() as folder:
        files = write_partitions(Path(folder), rows)
        alone, seconds = timed(in_one_process, files, rows)
        yield "One thread", alone.records, f"{seconds:.2f}", *_errors(alone)

        with cluster as way:
            result, seconds = timed(way, files, rows)
        yield title, result.records, f"{seconds:.2f}", *_errors(result)
    assert result == alone, "the results differ"


def _errors(result: Result) -> tuple[str, str]:
    return f"{norm(result.location):.4f}", f"{scatter_error(result.scatter):.4f}"


def dask_table(rows: int) -> Table:
    return _beside_one_thread("Dask, 2 processes", on_dask(), rows)


def spark_table(rows: int) -> Table:
    return _beside_one_thread("Spark, 2 cores", on_spark(), rows)
