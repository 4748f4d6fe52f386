"""Each task joins its estimators, fusion and scoring. No I/O, clock or thread."""

__all__: list[str] = []
