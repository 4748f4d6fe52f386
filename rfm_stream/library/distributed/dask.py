"""`fit` and `score` for a Dask data frame."""

from typing import Any

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa

from rfm_stream.errors import InputError
from rfm_stream.formats.columns.sampling import SAMPLE_ROWS
from rfm_stream.library.distributed.fitting import COUNT, PARCELS, TableFit, choose_columns
from rfm_stream.library.distributed.keys import Names, checked_names, holders
from rfm_stream.library.distributed.scoring import Results, TableScore
from rfm_stream.settings import DEFAULT_WINDOW
from rfm_stream.tasks.base import Task


def fit(
    frame: dd.DataFrame,
    task: Task,
    columns: Names = None,
    key: Names = None,
    window: int = DEFAULT_WINDOW,
    shuffle: bool = True,
) -> Any:
    """Fuse every window of a table, on the current Dask scheduler.

    Parameters
    ----------
    frame
        In any order. A row with a null is skipped with a warning, unless the task keeps it.
    task : Scatter, Location, Curves or Clusters
        What to estimate.
    columns
        Those to measure, which may hold vectors. By default all that hold numbers, but the key.
    key
        One column or several, each of whose values gets a result of its own.
    window
        Rows in a window. Fewer than half of them may be bad.
    shuffle
        Whether windows are random subsamples. Otherwise they follow the frame's order.

    Returns
    -------
    Result, or with `key` a dict of them
        A key of several columns is a tuple.
    """
    _check_frame(frame)
    keys = checked_names("key", key, list(frame.columns))
    named = checked_names("columns", columns, list(frame.columns))
    measured = named or [name for name in frame.columns if name not in keys]
    chosen = choose_columns(_head(frame[measured]), named)
    job = TableFit(task, window, chosen, keys, shuffle)
    tasks = job.plan(_counts(frame, keys))

    def read(partition: pd.DataFrame, partition_info: dict[str, Any]) -> pd.DataFrame:
        return _as_frame(pa.concat_tables(job.read([partition], partition_info["number"])))

    def estimate(hands: pd.DataFrame) -> pd.DataFrame:
        return _as_frame(job.estimate(pa.table(hands)))

    meta = _as_frame(PARCELS.empty_table())
    needed = list(dict.fromkeys([*keys, *holders(chosen, measured)]))
    parcels = frame[needed].map_partitions(read, meta=meta, clear_divisions=True)
    if shuffle:
        parcels = parcels.shuffle(["key", "pile"], npartitions=tasks, ignore_index=True)
        parcels = parcels.map_partitions(estimate, meta=meta)
    return job.fuse(pa.table(parcels.compute()))


def score(frame: dd.DataFrame, result: Results, key: Names = None) -> dd.DataFrame:
    """Add `distance` and `outlier` to a frame, and for clusters `cluster`. Nothing is computed yet.

    A row whose key has no result, or that `fit` would skip for a null, is no outlier and has no
    distance. Its `cluster` is -1, as is that of a row beyond the `radius`.

    Parameters
    ----------
    frame
        With the result's columns.
    result
        What `fit` gave.
    key
        As for `fit`.
    """
    _check_frame(frame)
    job = TableScore(result, key, list(frame.columns))

    def scored(partition: pd.DataFrame) -> pd.DataFrame:
        return partition.assign(**job.verdicts(partition))

    return frame.map_partitions(scored, meta=dd.utils.make_meta(frame).assign(**job.blank(0)))


def _check_frame(frame: Any) -> None:
    if not isinstance(frame, dd.DataFrame):
        raise InputError(f"this takes a Dask data frame, not {type(frame)}: see Fusion for others")


def _head(frame: dd.DataFrame) -> pd.DataFrame:
    """Dask's own warns of a short first partition, which a filter may have emptied."""
    for partition in frame.partitions:
        head = partition.map_partitions(pd.DataFrame.head, SAMPLE_ROWS).compute()
        if len(head):
            break
    return head


def _counts(frame: dd.DataFrame, keys: list[Any]) -> pa.Table:
    if not keys:
        return pa.table({COUNT: [len(frame)]})
    sizes = frame[keys].groupby(keys, observed=True, dropna=False).size().compute()
    return pa.Table.from_pandas(sizes.reset_index(name=COUNT), preserve_index=False)


def _as_frame(parcels: pa.Table) -> pd.DataFrame:
    return parcels.to_pandas(types_mapper=pd.ArrowDtype)
