"""Kafka as a source, a sink and the home of a job's state."""

__all__: list[str] = []
