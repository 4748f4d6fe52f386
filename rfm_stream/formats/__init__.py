"""Bytes to rows, and results to bytes."""

__all__: list[str] = []
