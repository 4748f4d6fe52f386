"""Scoring gives rows their distances to a result, and sets the threshold, with no I/O or clock."""

__all__: list[str] = []
