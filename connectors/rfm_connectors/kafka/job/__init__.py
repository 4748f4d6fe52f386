"""A job's state and transactions, and the job as a whole."""

__all__: list[str] = []
