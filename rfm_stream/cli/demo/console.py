"""The outputs that both parts of the demo share."""

from collections.abc import Sequence

from rich.console import Console

from rfm_stream.engine.protocols import Sink
from rfm_stream.formats.output.encoding import MessageBatch


class Discard(Sink):
    """The sink for what the demo only counts."""

    def write(self, batches: Sequence[MessageBatch]) -> None:
        pass


class DemoConsole(Console):
    """A console that reads no markup, and gives plain text when it is piped."""

    def __init__(self) -> None:
        super().__init__(highlight=False, markup=False, soft_wrap=True)

    def on_broken_pipe(self) -> None:
        """Raise, so that the run ends. Rich would exit, which ends only the sink's thread."""
        self.quiet = True
        raise BrokenPipeError
