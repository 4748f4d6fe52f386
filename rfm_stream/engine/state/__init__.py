"""What is stored, its journal and its versions."""

__all__: list[str] = []
