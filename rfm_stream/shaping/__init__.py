"""From what was decoded to the rows and windows that a task sees. No I/O."""

__all__: list[str] = []
