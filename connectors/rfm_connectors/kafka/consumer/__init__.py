"""Reading topics, alone or as a member of a group."""

__all__: list[str] = []
