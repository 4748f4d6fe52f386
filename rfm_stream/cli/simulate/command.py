"""rfm-stream simulate"""

import logging
import time
from contextlib import closing
from pathlib import PurePath
from typing import Annotated

from typer import Argument, Option

from rfm_stream.errors import SettingsError
from rfm_stream.formats.codec_table import FORMATS
from rfm_stream.formats.options import Reading
from rfm_stream.settings import Settings

log = logging.getLogger(__name__)

_DEFAULT_ROWS = 100_000
_PACED_WRITES_A_SECOND = 20


def simulate(
    model: Annotated[str, Argument(help="scatter, curves or clusters.")] = "scatter",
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
        int | None, Option(min=0, help=f"Default: {_DEFAULT_ROWS:,}, or no end with --rate.")
    ] = None,
    rate: Annotated[float | None, Option(min=0.001, help="Rows a second.")] = None,
    outliers: Annotated[float | None, Option(help="Share of rows. Default: the paper's.")] = None,
    bursts: Annotated[float, Option(help="Share of runs in which every row is bad.")] = 0.0,
    burst_length: Annotated[int, Option(help="Rows in such a run.")] = 1000,
    drift: Annotated[float, Option(help="Movement of each column in a million rows.")] = 0.0,
    keys: Annotated[int, Option(min=0, help="Deal the rows out to this many `sensor` keys.")] = 0,
    seed: int = 0,
    kafka_config: Annotated[str | None, Option(envvar="RFM_KAFKA_CONFIG")] = None,
) -> None:
    """Write rows from one of the paper's three models, with outliers, bursts and drift."""
    from rfm_stream import simulation
    from rfm_stream.cli.session import stop_on_signals
    from rfm_stream.cli.simulate.writer import RowWriter
    from rfm_stream.engine.connectors import Connectors, scheme_of
    from rfm_stream.engine.status import Status
    from rfm_stream.formats.codecs.base import Codec
    from rfm_stream.formats.codecs.payloads import Payloads

    samples = simulation.simulate(
        model,
        _DEFAULT_ROWS if rows is None and rate is None else rows,
        outliers=outliers,
        bursts=bursts,
        burst_length=burst_length,
        drift=drift,
        seed=seed,
    )
    to_file = scheme_of(to) == "file"
    suffix = PurePath(to).suffix.lower()[1:] if to_file else ""
    form = to_format or (suffix if suffix in (*FORMATS, "gz", "tsv") else "json")
    codecs = Payloads(Reading()).codecs
    writable = [name for name, codec in codecs.items() if type(codec).write is not Codec.write]
    if form not in writable:
        raise SettingsError(f"simulate writes {', '.join(writable)}, not {form}")
    writer = RowWriter(simulation.MODELS[model].columns, codecs[form], keys, in_order=to_file)
    status = Status()
    stop_on_signals(status)
    step = max(1, int(rate / _PACED_WRITES_A_SECOND)) if rate else simulation.BLOCK_ROWS
    blocks = (
        each.rows[at : at + step] for each in samples for at in range(0, len(each.rows), step)
    )
    with (
        closing(Connectors(Settings(kafka_config=kafka_config), status)) as connectors,
        closing(connectors.of(to).sink(to, create=True)) as sink,
    ):
        sink.begin()
        began = time.monotonic()
        for block in blocks:
            while (
                rate
                and not status.stopping
                and (wait := began + writer.written / rate - time.monotonic()) > 0
            ):
                time.sleep(min(wait, 0.2))
            if status.stopping:
                break
            sink.write(writer.encode(block))
    log.info("wrote %s rows", f"{writer.written:,}")
