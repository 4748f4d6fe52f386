"""`rfm-stream score` judges rows against a saved result."""

__all__: list[str] = []
