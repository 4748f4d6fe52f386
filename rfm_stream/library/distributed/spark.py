"""`fit` and `score` for a Spark data frame."""

from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa
from pyspark import TaskContext
from pyspark.sql import Column, DataFrame, functions
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType

from rfm_stream.errors import InputError
from rfm_stream.formats.columns.sampling import SAMPLE_ROWS
from rfm_stream.library.distributed.fitting import COUNT, PARCELS, TableFit, choose_columns
from rfm_stream.library.distributed.keys import Names, checked_names, holders
from rfm_stream.library.distributed.scoring import Results, TableScore
from rfm_stream.settings import DEFAULT_WINDOW
from rfm_stream.tasks.base import Task

Batches = Iterator[pa.RecordBatch]


def fit(
    frame: DataFrame,
    task: Task,
    columns: Names = None,
    key: Names = None,
    window: int = DEFAULT_WINDOW,
    shuffle: bool = True,
) -> Any:
    """Fuse every window of a table, on the frame's Spark session.

    The parameters and the result are those of `rfm_stream.dask.fit`. A column that Spark made of
    folders' names is measured only if `columns` names it.
    """
    _check_frame(frame)
    keys = checked_names("key", key, frame.columns)
    named = checked_names("columns", columns, frame.columns)
    measured = named or [name for name in _own_columns(frame) if name not in keys]
    chosen = choose_columns(frame.select(_quoted(measured)).limit(SAMPLE_ROWS).toArrow(), named)
    job = TableFit(task, window, chosen, keys, shuffle)
    tasks = job.plan(frame.groupBy(_quoted(keys)).agg(functions.count("*").alias(COUNT)).toArrow())

    def read(batches: Batches) -> Batches:
        context = TaskContext.get()
        assert context is not None
        for table in job.read(batches, context.partitionId()):
            yield from table.to_batches()

    def estimate(hands: pa.Table) -> pa.Table:
        return job.estimate(hands)

    schema = from_arrow_schema(PARCELS)
    needed = list(dict.fromkeys([*keys, *holders(chosen, measured)]))
    parcels = _map_batches(frame.select(_quoted(needed)), read, schema)
    if shuffle:
        by_pile = parcels.repartition(tasks, "key", "pile").groupBy("key", "pile")
        parcels = by_pile.applyInArrow(estimate, schema)
    return job.fuse(parcels.toArrow())


def score(frame: DataFrame, result: Results, key: Names = None) -> DataFrame:
    """Add `distance` and `outlier` to a frame, and for clusters `cluster`. Nothing is computed yet.

    The parameters and the columns are those of `rfm_stream.dask.score`.
    """
    _check_frame(frame)
    job = TableScore(result, key, frame.columns)

    def scored(batches: Batches) -> Batches:
        for batch in batches:
            for name, values in job.verdicts(batch).items():
                # To Spark, NaN would be greater than any distance.
                batch = batch.append_column(name, pa.array(values, from_pandas=True))
            yield batch

    added = from_arrow_schema(pa.table(job.blank(0)).schema)
    return _map_batches(frame, scored, StructType([*frame.schema, *added]))


def _map_batches(
    frame: DataFrame, function: Callable[[Batches], Batches], schema: StructType
) -> DataFrame:
    """`mapInArrow` fails on a name with a dot, so the columns go to it under their numbers."""
    names = frame.columns

    def with_names(batches: Batches) -> Batches:
        return function(batch.rename_columns(names) for batch in batches)

    return frame.toDF(*map(str, range(len(names)))).mapInArrow(with_names, schema)


def _check_frame(frame: Any) -> None:
    if not isinstance(frame, DataFrame):
        raise InputError(f"this takes a Spark data frame, not {type(frame)}: see Fusion for others")


def _own_columns(frame: DataFrame) -> list[str]:
    """Leave out those that come from folders such as `year=2026`, as the command does."""
    first_file = next(iter(frame.inputFiles()), "")
    return [name for name in frame.columns if f"/{name}=" not in first_file]


def _quoted(names: list[str]) -> list[Column]:
    """A dot in a bare name would mean a field of a struct."""
    return [functions.col("`" + name.replace("`", "``") + "`") for name in names]
