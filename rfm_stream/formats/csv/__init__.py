"""The cells, delimiter and header of CSV."""

__all__: list[str] = []
