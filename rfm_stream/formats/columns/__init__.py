"""Choosing a job's columns from a sample."""

__all__: list[str] = []
