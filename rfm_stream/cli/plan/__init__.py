"""rfm-stream plan"""

__all__: list[str] = []
