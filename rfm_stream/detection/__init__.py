"""The incident method: one key's rows in, a few incidents out. See docs/methods/incidents.md."""

__all__: list[str] = []
