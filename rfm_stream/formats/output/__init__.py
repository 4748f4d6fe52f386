"""Results, outliers and dead letters to bytes."""

__all__: list[str] = []
