"""`rfm-stream simulate` writes made-up data."""

__all__: list[str] = []
