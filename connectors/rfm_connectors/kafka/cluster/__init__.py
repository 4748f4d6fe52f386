"""Questions to a cluster, and its topics."""

__all__: list[str] = []
