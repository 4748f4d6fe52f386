"""Gives a command a flag for each of its options.

Typer reads a command's flags from its signature, so the signature is built here from the table.
"""

import inspect
from collections.abc import Callable, Collection
from typing import Annotated, Any, TypeVar

import typer
from msgspec import inspect as types

from rfm_stream.cli.options.table import OPTIONS, Option
from rfm_stream.formats.options import Reading
from rfm_stream.settings import TaskOptions
from rfm_stream.shaping.options import Shaping

Command = TypeVar("Command", bound=Callable[..., None])

# The options that only `watch` has.
WATCHING = (
    "incidents",
    "situations",
    "group",
    "notify",
    "notify_per",
    "severity",
    "report",
    "season",
    "min_score",
    "accept_after",
)

_SOURCE_HELP = "A file, folder or glob, - for standard input, or kafka://HOST:PORT/TOPIC."
# The panel of --help in which an option stands: that of its class, or else one that names it.
_PANEL_OF_HOME: dict[type, str] = {
    TaskOptions: "What to estimate",
    Reading: "Input",
    Shaping: "From records to rows",
}
_NAMES_IN_PANEL = {
    "Incidents": WATCHING,
    "What to estimate": ("window", "store", "shuffle"),
    "Output": (
        "to",
        "to_format",
        "outliers",
        "changes",
        "dead_letters",
        "each",
        "interval",
        "until_end",
    ),
}


def with_settings(names: Collection[str]) -> Callable[[Command], Command]:
    """Give a command SOURCE, --config and these options, which arrive in its `**flags`."""

    def decorate(command: Command) -> Command:
        *declared, _flags = inspect.signature(command).parameters.values()
        parameters = [
            _parameter("source", str, typer.Argument(help=_SOURCE_HELP, show_default=False)),
            *(parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in declared),
            *(_flag(option) for name, option in OPTIONS.items() if name in names),
            _parameter("config", str, typer.Option(metavar="FILE", help="Settings, in TOML.")),
        ]
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return decorate


def _parameter(name: str, value_type: Any, info: Any) -> inspect.Parameter:
    """Make a parameter whose default is None, so that `resolve` can tell that it was not given."""
    annotation = Annotated[value_type | None, info]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _flag(option: Option) -> inspect.Parameter:
    panel = _panel(option)
    text = option.help.replace("[", r"\[")  # or Rich would take it for markup
    if isinstance(option.kind, types.BoolType):
        on_and_off = f"{option.flag}/--no-{option.flag.removeprefix('--')}"
        info = typer.Option(on_and_off, help=text, rich_help_panel=panel, show_default=False)
        return _parameter(option.field, bool, info)

    if isinstance(option.kind, types.LiteralType):
        text += f" One of {', '.join(map(str, option.kind.values))}."
    if option.default is not None:
        text += f" Default: {option.default}."
    metavar = "N" if option.is_number else "TEXT"
    info = typer.Option(
        option.flag, metavar=metavar, help=text, rich_help_panel=panel, show_default=False
    )
    # As a list of texts, so that we see a flag that is given twice, and word the errors ourselves.
    return _parameter(option.field, list[str], info)


def _panel(option: Option) -> str:
    if option.home in _PANEL_OF_HOME:
        return _PANEL_OF_HOME[option.home]
    for panel, names in _NAMES_IN_PANEL.items():
        if option.name in names:
            return panel
    return "Running"
