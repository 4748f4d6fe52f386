"""Lists the commands, and turns every error into one line and an exit code.

Nothing heavy is imported until a command runs.
"""

import logging
import os
import sys
import threading
from typing import Annotated, NoReturn

import typer

from rfm_stream.cli import logs
from rfm_stream.cli.compile import compile
from rfm_stream.cli.demo.command import demo
from rfm_stream.cli.inspect.command import inspect
from rfm_stream.cli.plan.command import plan
from rfm_stream.cli.reset import reset
from rfm_stream.cli.run import run
from rfm_stream.cli.score.command import score
from rfm_stream.cli.simulate.command import simulate
from rfm_stream.cli.status.command import status
from rfm_stream.cli.watch import watch
from rfm_stream.errors import ReaderLeft, RfmError, SettingsError
from rfm_stream.version import __version__

log = logging.getLogger(__name__)

_SUCCESS = 0
_FAILURE = 1
_WRONG_USE = 2

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    watch,
    inspect,
    run,
    score,
    demo,
    simulate,
    plan,
    status,
    reset,
    compile,
):
    app.command()(command)

# Typer has its own copy of Click's UsageError, and exports only this subclass of it.
_UsageError = typer.BadParameter.__bases__[0]


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    """A live baseline of numeric telemetry that outliers and incidents do not poison."""
    if version:
        print(f"rfm-stream {__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        typer.echo(context.get_help())


def main() -> NoReturn:
    logs.configure()
    code = _run_command()
    if threading.active_count() > 1:
        # A worker in a long window, or a client of a broker that is away, would hold up the exit.
        for stream in (sys.stdout, sys.stderr):
            stream.flush()
        os._exit(code)
    sys.exit(code)


def _run_command() -> int:
    """Run the command that was named, and return its exit code."""
    try:
        code = app(standalone_mode=False, prog_name="rfm-stream")
        sys.stdout.flush()
    except RfmError as error:
        log.error("%s", error, exc_info=log.isEnabledFor(logging.DEBUG))
        return _WRONG_USE if isinstance(error, SettingsError) else _FAILURE
    except (ReaderLeft, BrokenPipeError):
        # As after `| head`. Python's own flush at exit would complain of the closed pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _SUCCESS
    except MemoryError:
        log.error("out of memory: lower --window or --store, or use fewer --columns")
        return _FAILURE
    except typer.Abort:
        return _FAILURE
    except Exception as error:
        if not isinstance(error, _UsageError):
            raise
        message = error.format_message()  # type: ignore[attr-defined]
        log.error("%s", " ".join(message.split()))
        return _WRONG_USE
    return code if isinstance(code, int) else _SUCCESS
