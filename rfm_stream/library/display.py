"""Shows results and scores in a notebook, as data frames and as plots.

pandas, Polars and Matplotlib are imported by the call that needs them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, Literal

from rfm_stream.arrays import Floats
from rfm_stream.library.labelled import Labelled, array_names, as_frame, labelled, summary

Library = Literal["pandas", "polars", "pyarrow"]

# A notebook shows so much of a table.
_MOST_ROWS = 30
_MOST_COLUMNS = 12


class ResultDisplay(ABC):
    """The methods by which a `Result` shows itself."""

    fields: dict[str, Any]

    @abstractmethod
    def score(self, rows: Any) -> Any: ...

    @abstractmethod
    def _matrix(self, rows: Any) -> Floats: ...

    def to_frame(self, field: str | None = None, *, library: Library = "pandas") -> Any:
        """An array of this result, with the names of the columns on it.

        Parameters
        ----------
        field : str, optional
            Such as "scatter", "components" or "centres". By default, a summary with a row for
            each column, or for each cluster.
        library : {"pandas", "polars", "pyarrow"}, default "pandas"
            pandas has the labels of the rows as its index, and the others as their first column.

        Returns
        -------
        DataFrame or Table

        Examples
        --------
        >>> import numpy as np
        >>> from rfm_stream import Fusion, Scatter
        >>> fusion = Fusion(Scatter(), columns=["volts", "amps"])
        >>> fusion.update(np.random.default_rng(0).normal([230, 10], [3, 1], size=(20_000, 2)))
        >>> fusion.result().to_frame().round().loc["volts"].to_dict()
        {'location': 230.0, 'deviation': 3.0}
        """
        table = summary(self.fields) if field is None else labelled(self.fields, field)
        return as_frame(table, library)

    def plot(
        self,
        rows: Any = None,
        kind: Literal["ellipse", "distances", "curves", "clusters"] | None = None,
        *,
        columns: Sequence[str] | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw this result with Matplotlib, and the rows with their outliers marked.

        Parameters
        ----------
        rows : array-like or table, optional
            As for `score`.
        kind : {"ellipse", "distances", "curves", "clusters"}, optional
            "distances" shows each row's distance against the threshold. "curves" shows each row
            as a line across its columns. By default it follows the task.
        columns : pair of str, optional
            The axes of "ellipse" and "clusters". By default the first two columns.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        try:
            from rfm_stream.library import plots
        except ModuleNotFoundError as error:
            error.add_note("plots need Matplotlib: pip install matplotlib")
            raise
        if rows is None:
            return plots.draw(self.fields, None, kind, columns, ax)
        matrix = self._matrix(rows)
        scores = self.score(matrix)
        scored = plots.Scored(matrix, scores.distance, scores.outlier, scores.cluster)
        return plots.draw(self.fields, scored, kind, columns, ax)

    def _repr_html_(self) -> str:
        fields = self.fields
        title = escape(_title(fields))
        facts = " · ".join(_facts(fields))
        parts = [f"<p><strong>Result: {title}</strong><br/>{facts}</p>"]
        for note in _notes(fields):
            parts.append(f"<p><em>Note: {escape(note)}</em></p>")

        overview = summary(fields)
        parts.append(_html(overview))
        for name in array_names(fields):
            if name not in overview.columns:
                table = _html(labelled(fields, name))
                parts.append(f"<details><summary>{escape(name)}</summary>{table}</details>")
        return f"<div>{''.join(parts)}</div>"


class ScoresDisplay:
    """The method by which `Scores` show themselves."""

    def to_frame(self, index: Any = None, *, library: Library = "pandas") -> Any:
        """These scores, one row each.

        Parameters
        ----------
        index : sequence, optional
            Labels for the rows, such as the index of the frame that was scored.
        library : {"pandas", "polars", "pyarrow"}, default "pandas"

        Returns
        -------
        DataFrame or Table
        """
        columns = {
            name: values for name, values in vars(self).items() if getattr(values, "ndim", 0) == 1
        }
        if index is None:
            index = range(len(columns["distance"]))
        heading = getattr(index, "name", None) or "row"
        return as_frame(Labelled(heading, index, columns), library)


def _title(fields: dict[str, Any]) -> str:
    title = fields["task"]
    for name in ("job", "key"):
        if fields.get(name):
            title += f", {name} {fields[name]}"
    return title


def _facts(fields: dict[str, Any]) -> list[str]:
    facts = []
    if {"records", "used", "stored"} <= fields.keys():
        facts.append(f"{fields['records']:,} rows")
        facts.append(f"{fields['used']:,} of {fields['stored']:,} stored windows used")
    facts.append(f"threshold {fields['threshold']:.4g}")
    for name in ("radius", "intercept"):
        if name in fields:
            facts.append(f"{name} {fields[name]:.4g}")
    return facts


def _notes(fields: dict[str, Any]) -> list[str]:
    notes = list(fields.get("notes", ()))
    shift = fields.get("shift")
    if shift:
        notes.append(f"a shift since window {shift['since']:,}: {', '.join(shift['columns'])}")
    for change in fields.get("changes", ()):
        columns = ", ".join(change["columns"])
        notes.append(f"{change['what']} changed after {change['window']:,} windows: {columns}")
    return notes


def _html(table: Labelled) -> str:
    """Write the first rows and columns of a table, and say so if it has more."""
    names = list(table.columns)[:_MOST_COLUMNS]
    head = _cells("th", [table.heading, *names])
    body = ""
    for row, label in enumerate(table.labels[:_MOST_ROWS]):
        values = [f"{table.columns[name][row]:.5g}" for name in names]
        body += f"<tr>{_cells('th', [label])}{_cells('td', values)}</tr>"

    html = f'<table class="dataframe"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
    if len(table.labels) > _MOST_ROWS or len(table.columns) > _MOST_COLUMNS:
        html += f"<p>The first of {len(table.labels):,} rows and {len(table.columns):,} columns</p>"
    return html


def _cells(tag: str, texts: Iterable[Any]) -> str:
    return "".join(f"<{tag}>{escape(str(text))}</{tag}>" for text in texts)
