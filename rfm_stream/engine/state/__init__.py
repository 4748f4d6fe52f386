"""What a job stores: the layout of each record, and the logs that keep the writes small."""

__all__: list[str] = []
