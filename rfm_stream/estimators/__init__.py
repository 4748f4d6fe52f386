"""Estimators turn one window's rows into an estimate. They touch no I/O, clock or thread."""

__all__: list[str] = []
