"""`rfm-stream demo` shows `watch` and `run` at work on made-up data."""

__all__: list[str] = []
