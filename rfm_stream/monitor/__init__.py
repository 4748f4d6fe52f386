"""Metrics, health and the live page."""

__all__: list[str] = []
