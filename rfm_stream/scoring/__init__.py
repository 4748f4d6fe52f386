"""Distances and thresholds. No I/O, clock or thread."""

__all__: list[str] = []
