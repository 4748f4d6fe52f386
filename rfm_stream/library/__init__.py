"""The engine as objects that are fed rows."""

__all__: list[str] = []
