"""How far out of date the result may be that rows are scored against.

Fusing anew for every window would cost more than the estimator, and change little.
"""

_SHARE_OF_SEQUENCE = 16
_SHARE_OF_STORE = 32


def refresh_after(sequence: int, store: int | None) -> int:
    """The sequence at which a result of this one is replaced. Without a store, only age counts."""
    stale = sequence // _SHARE_OF_SEQUENCE
    if store is not None:
        stale = min(stale, store // _SHARE_OF_STORE)
    return sequence + max(stale, 1)
