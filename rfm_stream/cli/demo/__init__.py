"""rfm-stream demo"""

__all__: list[str] = []
