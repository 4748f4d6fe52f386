"""rfm-stream status"""

__all__: list[str] = []
