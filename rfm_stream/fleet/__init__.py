"""Keys that do the same job: their peers, their group's own series, churn, and situations.

A key is a subsample of its group, so fusing the keys outvotes a minority of bad ones. Nothing here
does I/O or reads a clock. `docs/methods/fleets.md` gives the method.
"""

__all__: list[str] = []
