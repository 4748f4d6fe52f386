"""rfm-stream score"""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated, Any

import typer
from msgspec.structs import replace

from rfm_stream.cli import logs
from rfm_stream.cli.options import READING, resolve, with_settings
from rfm_stream.errors import SettingsError

_OPTIONS = [*READING, "to", "to_format", "until_end", "from", "kafka_config"]


@with_settings([*_OPTIONS, "log_format", "log_level"])
def score(
    model: Annotated[str, typer.Option(metavar="FILE", help="Results that `run` wrote.")],
    **flags: Any,
) -> None:
    """Print each row's distance to a saved result, and whether it is an outlier."""
    # A job's settings file names where its results go, which is no place for scores.
    own_sink = (flags["to"] or ["-"])[0]
    settings = replace(resolve(flags), to=own_sink)
    logs.configure(settings.log_format, settings.log_level)
    if Path(own_sink.removeprefix("file://")).resolve() == Path(model).resolve():
        raise SettingsError(f"{model} is the model, so it cannot be the sink too")
    from rfm_stream.cli import session
    from rfm_stream.cli.score.replay import score_source
    from rfm_stream.cli.score.saved import read_models
    from rfm_stream.engine.connectors import Connectors
    from rfm_stream.engine.status import Status

    status = Status()
    session.stop_on_signals(status)
    session.warn_of_suffixes(settings.to_format, own_sink)
    models = read_models(model)
    shaped = settings.reading.shaped
    if not shaped and (None in models) != (settings.reading.key is None):
        raise SettingsError(
            f"{model} holds a result without a key: leave out --key"
            if None in models
            else f"{model} holds a result for each key: name the key's field with --key"
        )
    given = settings.reading.columns
    if not shaped:
        columns = _columns_for(tuple(next(iter(models.values())).columns), given)
        settings = replace(settings, reading=replace(settings.reading, columns=columns))
    with ExitStack() as stack:
        connectors = stack.enter_context(closing(Connectors(settings, status)))
        source = stack.enter_context(
            closing(connectors.of(settings.source).source(settings.source))
        )
        sink = stack.enter_context(closing(connectors.of(settings.to).sink(settings.to)))
        try:
            with session.showing_progress(status, bar=settings.to != "-"):
                score_source(source, models, sink, settings, status)
        except SettingsError as error:
            if given or not str(error).startswith("--columns: "):
                raise
            raise SettingsError(
                f"the model's columns:{str(error).removeprefix('--columns:')}. "
                "--columns can name others to stand for them"
            ) from None


def _columns_for(own: tuple[str, ...], given: tuple[str, ...] | None) -> tuple[str, ...]:
    """Other names stand for the model's own in order. Its own need no order."""
    if not given or sorted(given) == sorted(own):
        return own
    for at, name in enumerate(given):
        if name in own and own.index(name) != at and len(given) == len(own):
            raise SettingsError(
                f"--columns puts {name!r} where the model has {own[at]!r}: keep the model's order"
            )
    return given
