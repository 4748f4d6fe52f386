"""Writing to topics."""

__all__: list[str] = []
