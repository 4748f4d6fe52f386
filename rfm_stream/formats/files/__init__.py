"""A file or a pipe to blocks, in bounded memory."""

__all__: list[str] = []
