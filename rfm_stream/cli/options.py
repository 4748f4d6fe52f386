"""Makes flags of the settings' fields, and settings of flags, variables and a TOML file."""

import csv
import difflib
import inspect
import logging
import math
import os
import re
import tomllib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeVar

import msgspec
import typer
from msgspec import inspect as types

from rfm_stream.errors import SettingsError
from rfm_stream.formats.options import Reading
from rfm_stream.formats.text import decode_text
from rfm_stream.settings import Settings, TaskOptions
from rfm_stream.shaping.options import Shaping

log = logging.getLogger(__name__)

Command = TypeVar("Command", bound=Callable[..., None])
_SOURCE_HELP = "A file, folder or glob, - for standard input, or kafka://HOST:PORT/TOPIC."
_PASTED = {
    "[\u2018-\u201f]": "write plain quotes, not curly ones",
    "[\u00a0\u2000-\u200b\u202f]": "replace its non-breaking or invisible spaces",
    "```": "remove the lines of backticks",
}
_HOMES = TaskOptions, Settings, Reading, Shaping
_HOME_PANELS: dict[type, str] = {
    TaskOptions: "What to estimate",
    Reading: "Input",
    Shaping: "From records to rows",
}
WATCHING = ("incidents", "notify", "report", "season", "min_score", "accept_after")
_PANELS = {
    "Incidents": WATCHING,
    "What to estimate": ("window", "store"),
    "Output": ("to", "to_format", "outliers", "dead_letters", "each", "interval", "until_end"),
}


class Option(NamedTuple):
    home: type
    field: str
    name: str  # as a key of the TOML file, with underscores
    annotation: Any
    kind: types.Type
    default: Any
    help: str
    # secret: never shown. whole: a comma is part of an item. joined: repeats join with commas.
    traits: Collection[str]

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    @property
    def variable(self) -> str:
        return f"RFM_{self.name.upper()}"


def _options_of(home: type[msgspec.Struct]) -> list[Option]:
    options = []
    for field in msgspec.structs.fields(home):
        meta = types.type_info(field.type)
        if isinstance(meta, types.Metadata):
            kind = meta.type.types[0] if isinstance(meta.type, types.UnionType) else meta.type
            text = (meta.extra_json_schema or {}).get("description", "")
            traits = tuple(meta.extra or ())
            name = field.encode_name
            options.append(
                Option(home, field.name, name, field.type, kind, field.default, text, traits)
            )
    return options


OPTIONS = {each.name: each for home in _HOMES for each in _options_of(home)}
READING = [name for name, each in OPTIONS.items() if each.home in (Reading, Shaping)]


def with_settings(names: Collection[str]) -> Callable[[Command], Command]:
    """Give a command SOURCE, --config and these options, which arrive in its `**flags`."""

    def decorate(command: Command) -> Command:
        own = [*inspect.signature(command).parameters.values()][:-1]
        parameters = [
            _parameter("source", str, typer.Argument(help=_SOURCE_HELP, show_default=False)),
            *(each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in own),
            *(_flag(each) for name, each in OPTIONS.items() if name in names),
            _parameter("config", str, typer.Option(metavar="FILE", help="Settings, in TOML.")),
        ]
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        return command

    return decorate


def _parameter(name: str, kind: Any, info: Any) -> inspect.Parameter:
    annotation = Annotated[kind | None, info]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _flag(option: Option) -> inspect.Parameter:
    panels = (panel for panel, names in _PANELS.items() if option.name in names)
    panel = _HOME_PANELS.get(option.home)
    shared: dict[str, Any] = {
        "rich_help_panel": panel or next(panels, "Running"),
        "show_default": False,
    }
    text = option.help.replace("[", r"\[")
    if isinstance(option.kind, types.BoolType):
        both = f"{option.flag}/--no-{option.flag[2:]}"
        return _parameter(option.field, bool, typer.Option(both, help=text, **shared))
    if isinstance(option.kind, types.LiteralType):
        text += f" One of {', '.join(map(str, option.kind.values))}."
    if option.default is not None:
        text += f" Default: {option.default}."
    metavar = "N" if isinstance(option.kind, types.IntType | types.FloatType) else "TEXT"
    return _parameter(
        option.field, list[str], typer.Option(option.flag, metavar=metavar, help=text, **shared)
    )


def resolve(
    flags: Mapping[str, Any],
    *,
    needs_source: bool = True,
    infer: bool = False,
    defaults: Mapping[str, Any] = {},
) -> Settings:
    """Flags beat variables, which beat the file. Options that the command lacks are left alone.

    `infer` is for the commands that work out a source's shape, and keep rows with empty cells.
    """
    path = flags.get("config") or os.environ.get("RFM_CONFIG")
    table = _read_toml(path) if path else {}
    values: dict[type, dict[str, Any]] = {home: {} for home in _HOMES}
    values[Settings].update(defaults)
    if infer:
        values[Shaping]["infer"], values[Reading]["missing"] = True, "keep"
    for option in OPTIONS.values():
        candidates = (
            (option.flag, _combined(option, flags.get(option.field))),
            (option.variable, os.environ.get(option.variable) or None),
            (f"{option.name} in {path}", table.get(option.name)),
        )
        for origin, value in candidates if option.field in flags else ():
            if value is not None:
                values[option.home][option.field] = _convert(option, origin, value)
                break
    source = flags.get("source") or os.environ.get("RFM_SOURCE") or table.get("source")
    if not isinstance(source, str) and (needs_source or source is not None):
        raise SettingsError("name a SOURCE: a file, - or kafka://HOST:PORT/TOPIC")
    task = TaskOptions(**values[TaskOptions])
    reading = Reading(shaping=Shaping(**values[Shaping]), **values[Reading])
    return Settings(source=source or "-", task=task, reading=reading, **values[Settings])


def _combined(option: Option, given: Any) -> Any:
    """A flag that is given several times adds to a list. Two texts for one place are refused.

    Of two numbers the last holds, since scripts override a size by adding the flag again.
    """
    if not isinstance(given, list):
        return given
    if isinstance(option.kind, types.VarTupleType):
        return [item for text in given for item in _items(option, text)] if given else None
    distinct = list(dict.fromkeys(given))
    if len(distinct) > 1 and isinstance(option.kind, types.IntType | types.FloatType):
        log.warning("%s is given twice: the last, %s, holds", option.flag, given[-1])
        return given[-1]
    if len(distinct) > 1 and "joined" not in option.traits:
        shown = "" if "secret" in option.traits else f", as {distinct[0]!r} and {distinct[1]!r}"
        raise SettingsError(f"{option.flag} is given twice{shown}: give it once")
    return ",".join(distinct) if given else None


def _items(option: Option, text: str) -> list[str]:
    if "whole" in option.traits:
        return [text]
    return next(csv.reader([text], skipinitialspace=True), []) or [""]


def _convert(option: Option, origin: str, value: Any) -> Any:
    kind, given = option.kind, value
    if isinstance(kind, types.VarTupleType):
        names = value if isinstance(value, list) else _items(option, str(value))
        value = [str(name).strip() for name in names]
    elif isinstance(value, list) and "joined" in option.traits:
        value = ",".join(map(str, value))
    elif isinstance(value, str) and not isinstance(kind, types.StrType):
        value = value.strip().lower()
        value = (
            {"yes": "true", "no": "false"}.get(value, value)
            if isinstance(kind, types.BoolType)
            else value
        )
    elif isinstance(kind, types.StrType) and type(value) in (int, float):
        value = str(value)  # such as a port, or seconds
    elif isinstance(kind, types.LiteralType) and isinstance(value, bool):
        value = "yes" if value else "no"
    try:
        result = msgspec.convert(value, option.annotation, strict=False)
        empty = result in (None, "", ()) or (isinstance(result, tuple) and "" in result)
        if not empty and not (isinstance(result, float) and not math.isfinite(result)):
            return result
    except msgspec.ValidationError:
        pass
    shown = "" if "secret" in option.traits else f", not {given!r}"
    raise SettingsError(f"{origin} must be {_expected(kind)}{shown}")


def _expected(kind: types.Type) -> str:
    if isinstance(kind, types.LiteralType):
        return "one of " + ", ".join(map(str, kind.values))
    if isinstance(kind, types.IntType | types.FloatType):
        words = ["a whole number" if isinstance(kind, types.IntType) else "a number"]
        bounds = (("above", kind.gt), ("from", kind.ge), ("to", kind.le))
        return " ".join(words + [f"{word} {bound}" for word, bound in bounds if bound is not None])
    names = {types.BoolType: "true or false", types.VarTupleType: "names, as in a,b,c"}
    return names.get(type(kind), "text that is not empty")


def _read_toml(path: str) -> dict[str, Any]:
    try:
        text = decode_text(Path(path).expanduser().read_bytes(), path)
        table = tomllib.loads(text)
    except OSError as error:
        raise SettingsError(f"cannot read {path}: {error.strerror}") from error
    except tomllib.TOMLDecodeError as error:
        hint = "".join(f"; {mend}" for sign, mend in _PASTED.items() if re.search(sign, text))
        raise SettingsError(f"{path} is not valid TOML: {error}{hint}") from error
    except ValueError as error:
        raise SettingsError(str(error)) from error
    found: dict[str, Any] = {}
    for key, value in table.items():
        name = key.strip().lower().replace("-", "_")
        if isinstance(value, dict):
            raise SettingsError(f"{path} has a table [{key}]: settings stand at the top level")
        if name not in OPTIONS and name != "source":
            close = difflib.get_close_matches(name, [*OPTIONS, "source"], 1)
            hint = f": did you mean {close[0]}?" if close else ""
            raise SettingsError(f"{path} has an unknown setting {key!r}{hint}")
        if name in found:
            raise SettingsError(f"{path} sets {name} twice")
        found[name] = value
    return found
