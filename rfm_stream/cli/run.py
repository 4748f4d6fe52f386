"""rfm-stream run"""

import logging
import sys
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any

from rfm_stream.cli import logs
from rfm_stream.cli.options import OPTIONS, WATCHING, resolve, with_settings
from rfm_stream.errors import SettingsError
from rfm_stream.settings import Settings

if TYPE_CHECKING:
    from rfm_stream.engine.connectors import Connectors
    from rfm_stream.engine.protocols import Sink
    from rfm_stream.engine.status import Status

log = logging.getLogger(__name__)


@with_settings(OPTIONS.keys() - WATCHING)
def run(**flags: Any) -> None:
    """Estimate a robust baseline of a topic, a file or standard input."""
    settings = resolve(flags)
    logs.configure(settings.log_format, settings.log_level, timed="://" in settings.source)
    if settings.to_format == "msgpack" and settings.to == "-" and sys.stdout.isatty():
        raise SettingsError("msgpack is not for a terminal: pipe it, or use --to FILE")
    from rfm_stream.cli import session
    from rfm_stream.engine.status import Status

    status = Status()
    session.stop_on_signals(status)
    from rfm_stream.engine import runner
    from rfm_stream.engine.connectors import Connectors
    from rfm_stream.engine.output.outbox import Sinks
    from rfm_stream.engine.protocols import NothingToRead

    task = session.build_task(settings.task)
    session.warn_of_suffixes(
        settings.to_format, settings.to, settings.outliers, settings.dead_letters
    )
    session.tune_process()
    with ExitStack() as stack:
        if settings.http:
            from rfm_stream.monitor.server import serve

            stack.enter_context(serve(settings, status))
        connectors = stack.enter_context(closing(Connectors(settings, status)))
        source = stack.enter_context(
            closing(connectors.of(settings.source).source(settings.source))
        )
        state = stack.enter_context(closing(connectors.state()))
        results, outliers, letters = (
            _open_sink(address, connectors, settings, stack)
            for address in (settings.to, settings.outliers, settings.dead_letters)
        )
        assert results
        if settings.to == "-" and sys.stdout.isatty():
            from rfm_stream.cli.terminal import TerminalSink

            results = stack.enter_context(
                closing(TerminalSink(live=settings.each or not source.finite))
            )
        relay = state.relay
        sinks = Sinks(results, outliers, letters or (relay.dead_letters if relay else None), relay)
        try:
            with session.showing_progress(
                status, bar=settings.log_format == "text" and not settings.each
            ):
                runner.run(task, settings, source, state, sinks, status)
        except NothingToRead as cause:
            log.warning("%s", cause)
    log.info("%s", _summary(status, settings))


def _open_sink(
    address: str | None, connectors: "Connectors", settings: Settings, stack: ExitStack
) -> "Sink | None":
    if address is None:
        return None
    sink = connectors.of(address).sink(address, create=settings.job is not None)
    return stack.enter_context(closing(sink))


def _summary(status: "Status", settings: Settings) -> str:
    totals, row = status.totals, "curve" if settings.task.curve_length else "row"
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in totals.rejected.most_common())
    counts = (
        (totals.windows, "window", "fused"),
        (status.keys if settings.reading.key else 0, "key", "held"),
        (status.waiting_rows, row, "waiting for a full window"),
        (status.waiting_values, "value", "waiting for a full curve"),
        (totals.rejected.total(), "", f"rejected ({reasons})"),
        (totals.tombstones, "tombstone", "skipped"),
    )
    parts = [_counted(totals.records, "record", "read")]
    parts += [_counted(*each) for each in counts if each[0]]
    if settings.outliers:
        parts.append(_counted(totals.outliers, "outlier", f"among {totals.scored:,} scored"))
    return ", ".join(parts)


def _counted(count: int, thing: str, fate: str) -> str:
    return f"{count:,} {thing + 's' * (count != 1) + ' ' if thing else ''}{fate}"
