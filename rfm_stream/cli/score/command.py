"""The command `rfm-stream score`. Its heavy imports wait until it runs, so --help is quick."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from msgspec.structs import replace

from rfm_stream.cli import logs
from rfm_stream.cli.options import READING, SCORING, resolve, with_settings
from rfm_stream.errors import SettingsError
from rfm_stream.settings import Settings

if TYPE_CHECKING:
    from rfm_stream.cli.score.saved import Models
    from rfm_stream.engine.status import Status

_OPTIONS = [
    *(name for name in READING if name != "group"),
    *SCORING,
    "to",
    "to_format",
    "until_end",
    "from",
    "kafka_config",
    "log_format",
    "log_level",
]


@with_settings(_OPTIONS)
def score(
    model: Annotated[str, typer.Option(metavar="FILE", help="Results that `run` wrote.")],
    **flags: Any,
) -> None:
    """Print each row's distance to a saved result, and whether it is an outlier."""
    # A job's settings file names where its results go, which is no place for scores. So the sink
    # is taken from the flag alone.
    sink = flags["to"][0] if flags["to"] else "-"
    settings = replace(resolve(flags), to=sink)
    logs.configure(settings.log_format, settings.log_level)
    if Path(sink.removeprefix("file://")).resolve() == Path(model).resolve():
        raise SettingsError(f"{model} is the model, so it cannot be the sink too")

    from rfm_stream.cli import session
    from rfm_stream.cli.score.saved import read_models
    from rfm_stream.cli.score.writing import is_table
    from rfm_stream.engine.status import Status

    status = Status()
    session.stop_on_signals(status)
    if not is_table(sink):
        session.warn_of_suffixes(settings.to_format, sink)
    models = read_models(model)

    if not flags["timezone"]:
        settings = _in_zone_of(models, settings)

    if settings.reading.carry:
        _check_carrying(models, settings)
    given_columns = settings.reading.columns
    if not settings.reading.shaped:
        _check_key(model, models, settings.reading.key)
        any_model = next(iter(models.values()))
        columns = _columns_to_read(tuple(any_model.columns), given_columns)
        settings = replace(settings, reading=replace(settings.reading, columns=columns))
    _open_and_score(models, settings, status, columns_given=bool(given_columns))


def _open_and_score(
    models: "Models", settings: Settings, status: "Status", *, columns_given: bool
) -> None:
    from rfm_stream.cli import session
    from rfm_stream.cli.score.replay import score_source
    from rfm_stream.engine.connectors import Connectors

    with (
        closing(Connectors(settings, status)) as connectors,
        closing(connectors.of(settings.source).source(settings.source)) as source,
        closing(connectors.of(settings.to).sink(settings.to)) as sink,
    ):
        try:
            with session.showing_progress(status, bar=settings.to != "-"):
                score_source(source, models, sink, settings, status)
        except SettingsError as error:
            if columns_given or not str(error).startswith("--columns: "):
                raise
            # The reader blames a flag that we have set, and that the user never gave.
            cause = str(error).removeprefix("--columns: ")
            raise SettingsError(
                f"the model's columns: {cause}. --columns can name others to stand for them"
            ) from None


def _in_zone_of(models: "Models", settings: Settings) -> Settings:
    """Read times that name no zone as the model's run did, unless the settings name another."""
    from rfm_stream.shaping.windowing.phase import Phase

    any_model = next(iter(models.values()))
    shaping = settings.reading.shaping
    if "phase" not in any_model or shaping.timezone != "UTC":
        return settings
    shaping = replace(shaping, timezone=Phase.from_field(any_model["phase"]).timezone)
    return replace(settings, reading=replace(settings.reading, shaping=shaping))


def _check_carrying(models: "Models", settings: Settings) -> None:
    if settings.reading.shaped or any("curve_length" in model for model in models.values()):
        raise SettingsError("--carry copies from one record, and these rows are made of several")


def _check_key(path: str, models: "Models", key: str | None) -> None:
    """Refuse --key for a model without keys, and ask for it where the model has them."""
    has_keys = None not in models
    if has_keys and key is None:
        raise SettingsError(f"{path} holds a result for each key: name the key's field with --key")
    if not has_keys and key is not None:
        raise SettingsError(f"{path} holds a result without a key: leave out --key")


def _columns_to_read(of_model: tuple[str, ...], given: tuple[str, ...] | None) -> tuple[str, ...]:
    """Choose the source's columns. Other names stand for the model's own, in the model's order."""
    if not given or sorted(given) == sorted(of_model):
        return of_model
    if len(given) == len(of_model):
        for name, model_name in zip(given, of_model, strict=True):
            if name in of_model and name != model_name:
                raise SettingsError(
                    f"--columns puts {name!r} where the model has {model_name!r}: "
                    "keep the model's order"
                )
    return given
