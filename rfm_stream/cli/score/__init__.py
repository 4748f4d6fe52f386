"""rfm-stream score"""

__all__: list[str] = []
