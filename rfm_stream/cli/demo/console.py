"""What both parts of the demo write to."""

from collections.abc import Sequence

from rich.console import Console

from rfm_stream.engine.protocols import Sink
from rfm_stream.formats.output.encoding import MessageBatch


class Discard(Sink):
    def write(self, batches: Sequence[MessageBatch]) -> None:
        """For what the demo only counts."""


class DemoConsole(Console):
    """Plain text when piped."""

    def __init__(self) -> None:
        super().__init__(highlight=False, markup=False, soft_wrap=True)

    def on_broken_pipe(self) -> None:
        """Rich would exit here, which ends only the sink's thread."""
        self.quiet = True
        raise BrokenPipeError
