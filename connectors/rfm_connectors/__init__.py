"""The sources, sinks and state that ship with rfm-stream."""

__all__: list[str] = []
