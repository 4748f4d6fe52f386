"""`rfm-stream status` shows what a job has stored."""

__all__: list[str] = []
