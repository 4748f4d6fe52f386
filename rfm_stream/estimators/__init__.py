"""One window's rows to an estimate. No I/O, clock or thread."""

__all__: list[str] = []
