"""The command `rfm-stream reset`. Its heavy imports wait until it runs, so --help is quick."""

import logging
import sys
from contextlib import closing
from typing import Annotated, Any

import typer

from rfm_stream.cli.options import resolve, with_settings
from rfm_stream.cli.status.command import JOB_OPTIONS
from rfm_stream.errors import RfmError, SettingsError

log = logging.getLogger(__name__)


@with_settings(JOB_OPTIONS)
def reset(
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask.")] = False, **flags: Any
) -> None:
    """Delete a job's state, results and offsets, so that it starts afresh. Dead letters stay."""
    settings = resolve(flags, needs_source=False)
    if not (settings.state or settings.job):
        raise SettingsError("no state is named: give --state FILE, or a kafka:// topic and --job")
    job = settings.state or f"job {settings.job} of {settings.source}"
    if not yes and not _confirmed(f"Delete the state and results of {job}?"):
        raise RfmError("nothing was deleted; --yes confirms without asking")

    from rfm_stream.engine.connectors import Connectors
    from rfm_stream.engine.status import Status

    with closing(Connectors(settings, Status())) as connectors:
        connector, address = connectors.state_home()
        connector.reset(address)
    log.info("%s was reset", job)


def _confirmed(question: str) -> bool:
    print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")
