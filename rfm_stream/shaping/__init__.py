"""From what was decoded to the rows and windows that a task sees."""

__all__: list[str] = []
