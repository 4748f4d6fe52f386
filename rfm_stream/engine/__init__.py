"""Windows, the pool, the two stages and their checkpoints."""

__all__: list[str] = []
