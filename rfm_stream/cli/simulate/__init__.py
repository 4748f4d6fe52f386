"""rfm-stream simulate"""

__all__: list[str] = []
