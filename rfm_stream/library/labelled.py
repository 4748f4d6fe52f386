"""Puts labels on the rows and columns of a result's arrays, for frames and for notebooks."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.errors import InputError

# What a field's rows stand for, where that is not the columns of the data.
_NUMBERED = {
    "eigenvalues": "component",
    "components": "component",
}
# The fields that have one value for each column, and go into the summary as they are.
_BY_COLUMN = (
    "location",
    "mean",
    "scale",
    "stretch",
    "least_deviations",
    "emphasis",
    "completeness",
)


class Labelled(NamedTuple):
    """A small table whose rows have labels."""

    heading: str  # what the labels stand for
    labels: Sequence[Any]
    columns: dict[str, Floats]


def value_names(fields: Mapping[str, Any]) -> list[str]:
    """Name each value of a row: by its column, or by its point of a folded curve."""
    length = fields.get("curve_length")
    if length:
        return [f"{fields['columns'][0]}[{point}]" for point in range(length)]
    return list(fields["columns"])


def cluster_labels(fields: Mapping[str, Any]) -> Sequence[Any]:
    """Label each cluster by its name if it was given one, or else by its index."""
    return list(fields.get("names", range(len(fields["centres"]))))


def array_names(fields: Mapping[str, Any]) -> list[str]:
    """List the fields that `labelled` takes."""
    return [name for name, value in fields.items() if getattr(value, "ndim", 0) in (1, 2)]


def labelled(fields: Mapping[str, Any], name: str) -> Labelled:
    """Make a table of the array in the field `name`."""
    if name not in array_names(fields):
        raise InputError(
            f"the result has no array {name!r}: choose from {', '.join(array_names(fields))}"
        )

    array = fields[name]
    names = value_names(fields)
    columns = {name: array} if array.ndim == 1 else dict(zip(names, array.T, strict=True))
    if name == "coefficients":
        return Labelled("column", fields["predictors"], columns)
    if name == "thresholds":
        return Labelled("cells", range(1, len(array) + 1), columns)
    if name in ("centres", "weights"):
        return Labelled("cluster", cluster_labels(fields), columns)
    if name in _NUMBERED or len(array) != len(names):
        return Labelled(_NUMBERED.get(name, "row"), range(len(array)), columns)
    return Labelled("column", names, columns)


def summary(fields: Mapping[str, Any]) -> Labelled:
    """Make a table with a row for each cluster, or else for each column."""
    if "centres" in fields:
        centres = labelled(fields, "centres")
        weight = "(weight)" if "weight" in centres.columns else "weight"
        return centres._replace(columns={**centres.columns, weight: fields["weights"]})

    columns = {}
    for name in array_names(fields):
        if name == "scatter":
            columns["deviation"] = np.sqrt(fields[name].diagonal())
        elif name == "variance":
            columns["deviation"] = np.sqrt(fields[name])
        elif name in _BY_COLUMN:
            columns[name] = fields[name]
    return Labelled("column", value_names(fields), columns)


def as_frame(table: Labelled, library: str) -> Any:
    """Convert a table. The labels are the index in pandas, and elsewhere the first column."""
    if library == "pandas":
        import pandas as pd

        return pd.DataFrame(table.columns, pd.Index(table.labels, name=table.heading))

    label = f"({table.heading})" if table.heading in table.columns else table.heading
    columns = {label: np.asarray(table.labels), **table.columns}
    if library == "polars":
        import polars as pl

        return pl.DataFrame(columns)
    if library == "pyarrow":
        import pyarrow as pa

        return pa.table(columns)
    raise InputError(f"library must be 'pandas', 'polars' or 'pyarrow', not {library!r}")
