"""The command line. Each command has a module or a folder, and `main.py` lists them."""

__all__: list[str] = []
