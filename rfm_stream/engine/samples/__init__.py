"""The stages of samples: pass them to their keys, close ticks, and feed each key's model."""

__all__: list[str] = []
