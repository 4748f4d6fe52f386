"""Reads the centres that a user gives, in any of the forms of `Clusters` and of `--centres`."""

import math
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

from rfm_stream.errors import SettingsError

NamedCentre = tuple[str, tuple[float, ...]]

_FORM = "NAME=VALUE,VALUE,... for each cluster, such as idle=0,20;full=9,65"


def named_centres(given: Any) -> tuple[NamedCentre, ...]:
    """Take a mapping from names to values, or texts, pairs or rows. A row is named by its index.

    >>> named_centres(["idle=0, 20", ("full", [9, 65]), [4, 40]])
    (('idle', (0.0, 20.0)), ('full', (9.0, 65.0)), ('2', (4.0, 40.0)))
    """
    if given is None:
        return ()
    if isinstance(given, Mapping):
        given = [(str(name), values) for name, values in given.items()]
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise SettingsError(f"--centres takes {_FORM}, not {given!r}")

    # One text may hold several, as an environment variable must.
    parts = [each.strip("; \n").split(";") if isinstance(each, str) else [each] for each in given]
    centres = tuple(_named(index, centre) for index, centre in enumerate(chain(*parts)))
    names = [name for name, _ in centres]
    for name in names:
        if names.count(name) > 1:
            raise SettingsError(f"--centres names {name!r} twice")
    return centres


def _named(index: int, centre: Any) -> NamedCentre:
    name = ""
    values = centre
    if isinstance(centre, str):
        name, text = centre.split("=", 1) if "=" in centre else ("", centre)
        values = text.split(",")
    elif isinstance(centre, tuple | list) and len(centre) == 2 and isinstance(centre[0], str):
        name, values = centre

    try:
        numbers = tuple(float(value) for value in values)
    except (TypeError, ValueError):
        raise SettingsError(f"--centres takes {_FORM}, not {centre!r}") from None
    if not all(map(math.isfinite, numbers)):
        raise SettingsError(f"--centres takes finite numbers, not {centre!r}")
    return name.strip() or str(index), numbers
