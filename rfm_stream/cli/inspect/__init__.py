"""`rfm-stream inspect` shows how a source will be read."""

__all__: list[str] = []
