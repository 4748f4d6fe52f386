"""What Python programs use in place of the command: `Fusion`, `Watcher` and what they return."""

__all__: list[str] = []
