"""Kafka's record batches, read and written with no Python object per record."""

__all__: list[str] = []
