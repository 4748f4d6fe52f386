"""The bounded store and the rules that fuse it. No I/O, clock or thread."""

__all__: list[str] = []
