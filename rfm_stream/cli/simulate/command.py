"""The command `rfm-stream simulate`. Its heavy imports wait until it runs, so --help is quick."""

import logging
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import closing
from datetime import UTC, datetime
from pathlib import PurePath
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from rfm_stream.errors import SettingsError
from rfm_stream.formats.codec_table import FORMATS
from rfm_stream.formats.options import Reading
from rfm_stream.settings import Settings

if TYPE_CHECKING:
    from rfm_stream.cli.simulate.streams import Due
    from rfm_stream.cli.simulate.writer import RowWriter
    from rfm_stream.engine.status import Status
    from rfm_stream.formats.codecs.base import Codec

log = logging.getLogger(__name__)

_DEFAULT_ROWS = 100_000
_PACED_WRITES_A_SECOND = 20
_LONGEST_SLEEP = 0.2  # seconds, after which we look whether a signal has come


def simulate(
    model: Annotated[
        str, Argument(help="telemetry, fleet, scatter, curves or clusters.")
    ] = "scatter",
    *,
    to: Annotated[
        str, Option(help="A path, - or a kafka:// topic, which is made if missing.")
    ] = "-",
    to_format: Annotated[
        str | None,
        Option(
            "--to-format",
            "--format",
            help="Such as json, msgpack or csv. Default: by the file's name, or json.",
        ),
    ] = None,
    rows: Annotated[
        int | None,
        Option(
            min=0, help=f"Default: {_DEFAULT_ROWS:,}, or no end with --rate, or all of telemetry."
        ),
    ] = None,
    rate: Annotated[float | None, Option(min=0.001, help="Rows a second.")] = None,
    outliers: Annotated[float | None, Option(help="Share of rows. Default: the paper's.")] = None,
    bursts: Annotated[float, Option(help="Share of runs in which every row is bad.")] = 0.0,
    burst_length: Annotated[int, Option(help="Rows in such a run.")] = 1000,
    drift: Annotated[float, Option(help="Movement of each column in a million rows.")] = 0.0,
    keys: Annotated[
        int,
        Option(min=0, help="Deal the rows out to this many `sensor` keys, or hosts, or pods."),
    ] = 0,
    days: Annotated[
        int | None, Option(min=0, max=3650, help="Days of the past: 10 of telemetry, 3 of a fleet.")
    ] = None,
    end: Annotated[
        str | None, Option(metavar="TIME", help="When that past ends. Default: now.")
    ] = None,
    follow: Annotated[
        bool, Option("--follow", help="Then go on, at the pace of the clock.")
    ] = False,
    scene: Annotated[
        str | None, Option(help="fleet: what happens, such as outage, zone, deploy or quiet.")
    ] = None,
    producer: Annotated[
        str | None, Option(help="fleet: table (default), telegraf, prometheus or otlp.")
    ] = None,
    seed: int = 0,
    kafka_config: Annotated[str | None, Option(envvar="RFM_KAFKA_CONFIG")] = None,
) -> None:
    """Write made-up data: servers or pods with incidents, or one of the paper's models."""
    from rfm_stream import simulation
    from rfm_stream.cli.simulate import fleet, producers, streams, telemetry
    from rfm_stream.cli.simulate.writer import RowWriter
    from rfm_stream.engine.connectors import scheme_of

    models = ["telemetry", "fleet", *simulation.MODELS]
    if model not in models:
        raise SettingsError(f"there is no model {model!r}: choose from {', '.join(models)}")

    if model != "fleet":
        _refuse_options(model, scene=scene, producer=producer)
    if model in ("telemetry", "fleet"):
        _refuse_options(model, outliers=outliers is not None, bursts=bursts, drift=drift)
        if seed < 0:
            raise SettingsError(f"--seed must be at least 0, not {seed}")

    if model == "fleet":
        pods = fleet.Fleet(
            end=_unix_time(end),
            scene=_choice("--scene", scene, fleet.SCENES),
            days=fleet.DAYS if days is None else days,
            pod_count=keys or fleet.PODS,
            seed=seed,
        )
        producer = _choice("--producer", producer, producers.RENDERINGS)
        log.info("at %s, %s", telemetry.stamp(pods.begins), fleet.SCENES[pods.scene])
        names = list(producers.RENDERINGS[producer].fields)
        blocks = producers.of_fleet(pods, producers.RENDERINGS[producer], follow=follow)
    elif model == "telemetry":
        servers = telemetry.Telemetry(
            end=_unix_time(end),
            days=telemetry.DAYS if days is None else days,
            host_count=keys or telemetry.HOSTS,
            seed=seed,
        )
        names = [telemetry.TIME_FIELD, telemetry.KEY_FIELD, *telemetry.COLUMNS]
        blocks = streams.of_telemetry(servers, follow=follow)
    else:
        _refuse_options(model, days=days is not None, end=end is not None, follow=follow)
        if rows is None and rate is None:
            rows = _DEFAULT_ROWS
        samples = simulation.simulate(
            model,
            rows,
            outliers=outliers,
            bursts=bursts,
            burst_length=burst_length,
            drift=drift,
            seed=seed,
        )
        names = list(simulation.MODELS[model].columns)
        if keys:
            names.insert(0, streams.KEY_FIELD)
        blocks = streams.of_samples(samples, keys)

    to_file = scheme_of(to) == "file"
    if not to_format:
        to_format = _format_by_suffix(to) if to_file else "json"
    if producer not in (None, "table") and to_format not in ("json", "msgpack"):
        raise SettingsError(f"--producer {producer} writes json or msgpack, not {to_format}")
    # Telemetry has no message key, as Telegraf sets none, and so stays in the order of its times.
    keyed = names[0] == streams.KEY_FIELD and not to_file
    writer = RowWriter(names, _codec(to_format), to_file=to_file, keyed=keyed)

    block_rows = max(1, int(rate / _PACED_WRITES_A_SECOND)) if rate else simulation.BLOCK_ROWS
    blocks = streams.cut(blocks, block_rows, rows)
    _write(blocks, writer, to, rate, Settings(kafka_config=kafka_config))


def _write(
    blocks: "Iterable[Due]", writer: "RowWriter", to: str, rate: float | None, settings: Settings
) -> None:
    from rfm_stream.cli.session import stop_on_signals
    from rfm_stream.engine.connectors import Connectors
    from rfm_stream.engine.status import Status

    status = Status()
    stop_on_signals(status)
    with (
        closing(Connectors(settings, status)) as connectors,
        closing(connectors.of(to).sink(to, create=True)) as sink,
    ):
        sink.begin()
        began = time.monotonic()
        for block in blocks:
            if rate:
                _sleep_until(began + writer.written / rate, time.monotonic, status)
            _sleep_until(block.time, time.time, status)
            if status.stopping:
                break
            sink.write(writer.encode(block.rows))
    log.info("wrote %s rows", f"{writer.written:,}")


def _sleep_until(moment: float, clock: Callable[[], float], status: "Status") -> None:
    while not status.stopping:
        remaining = moment - clock()
        if remaining <= 0:
            return
        time.sleep(min(remaining, _LONGEST_SLEEP))


def _format_by_suffix(path: str) -> str:
    suffix = PurePath(path).suffix.lower().removeprefix(".")
    # A suffix that we know and cannot write is passed on, so that it is refused.
    return suffix if suffix in (*FORMATS, "gz", "tsv") else "json"


def _codec(format_name: str) -> "Codec":
    from rfm_stream.formats.codecs.base import Codec
    from rfm_stream.formats.codecs.payloads import Payloads

    codecs = Payloads(Reading()).codecs
    writable = [name for name, codec in codecs.items() if type(codec).write is not Codec.write]
    if format_name not in writable:
        raise SettingsError(f"simulate writes {', '.join(writable)}, not {format_name}")
    return codecs[format_name]


def _choice(flag: str, given: str | None, choices: Collection[str]) -> str:
    """The first is the default."""
    if given is not None and given not in choices:
        raise SettingsError(f"{flag} is one of {', '.join(choices)}, not {given!r}")
    return given or next(iter(choices))


def _refuse_options(model: str, **is_given: object) -> None:
    for name, given in is_given.items():
        if given:
            raise SettingsError(f"--{name} is no option of the model {model}: leave it out")


def _unix_time(text: str | None) -> int:
    """Read --end, which is in UTC unless it names a zone. Without it, the past ends now."""
    if text is None:
        return int(time.time())
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = None
    if moment is None or not 1980 <= moment.year <= 2200:
        raise SettingsError(f"--end is a time such as 2026-09-21T14:00Z, not {text!r}")
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=UTC)
    return int(moment.timestamp())
