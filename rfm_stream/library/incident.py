"""`Incident`, the object that `Watcher` returns for each message that `watch` would print."""

from collections.abc import Mapping
from typing import Any, Literal


class _Fields(dict[str, Any]):
    """A dict whose items can also be read as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"there is no field {name!r}: there are {', '.join(self)}")
        return self[name]


class Incident(_Fields):
    """The opening or the closing of an incident: the message that `rfm-stream watch` prints.

    It is a dict, so it goes into JSON or a data frame as it is. Its fields are attributes too.

    Parameters
    ----------
    message
        The fields, as read from the command's output or from `JOB.incidents`.

    Attributes
    ----------
    format : int
        The version of the message.
    job, key : str or None
        Whose incident it is.
    id : str
        The same when it opens and when it closes.
    kind : str
        "deviation" or "silence".
    state : str
        "open" or "closed".
    opened, closed : str
        Event times in RFC 3339: the row at which it was raised, and its last abnormal row.
        `closed` is None while it is open.
    score : float
        1 at the threshold.
    columns : list
        The most unusual first, each with `name`, `value`, `expected`, `low` and `high`.
    scope : str
        "key", or "group" for a group as a whole, whose `key` is then as "cart/(group)".
    group : str or None
        The keys that do the same job as this one.
    labels : dict
        What the source says of the key, such as its zone.

    Examples
    --------
    >>> from rfm_stream import Incident
    >>> incident = Incident({"key": "kiln-a", "columns": [{"name": "temp", "value": 211.4}]})
    >>> incident.key, incident.columns[0].name
    ('kiln-a', 'temp')
    """

    format: int
    job: str | None
    key: str | None
    id: str
    kind: Literal["deviation", "silence"]
    state: Literal["open", "closed"]
    opened: str
    closed: str | None
    score: float
    columns: list[Any]
    scope: Literal["key", "group"]
    group: str | None
    labels: dict[str, str]

    def __init__(self, message: Mapping[str, Any]) -> None:
        columns = [_Fields(column) for column in message.get("columns", ())]
        super().__init__(message, columns=columns)

    def to_dict(self) -> dict[str, Any]:
        """The fields as a plain dict."""
        return {**self, "columns": [dict(column) for column in self.columns]}
