"""What learns from the rows of one key: the detector of `watch`, or a task of `run`."""

__all__: list[str] = []
