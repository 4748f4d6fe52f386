"""Each task joins its estimators, fusion and scoring. None touches I/O, a clock or a thread."""

__all__: list[str] = []
