"""The bounded store of estimates and the rules that fuse it, with no I/O, clock or thread."""

__all__: list[str] = []
