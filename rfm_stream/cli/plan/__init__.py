"""`rfm-stream plan` suggests a window and a store before a job runs."""

__all__: list[str] = []
