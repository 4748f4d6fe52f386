"""Publishing and committing."""

__all__: list[str] = []
