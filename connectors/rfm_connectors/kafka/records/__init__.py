"""Reading and writing Kafka's record batches, with no Python object per record."""

__all__: list[str] = []
