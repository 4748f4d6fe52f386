"""rfm-stream run"""

import logging
import sys
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any

from rfm_stream.cli import logs
from rfm_stream.cli.options import OPTIONS, resolve, with_settings
from rfm_stream.errors import SettingsError
from rfm_stream.settings import Settings

if TYPE_CHECKING:
    from rfm_stream.engine.connectors import Connectors
    from rfm_stream.engine.protocols import Sink
    from rfm_stream.engine.status import Status

log = logging.getLogger(__name__)

# A worker that returns from a kernel waits this long for the GIL. Python's 5 ms starves the pool.
_SWITCH_SECONDS = 0.0005


@with_settings(OPTIONS)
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
    from rfm_stream.engine.outbox import Sinks
    from rfm_stream.engine.protocols import NothingToRead

    task = session.build_task(settings.task)
    sys.setswitchinterval(_SWITCH_SECONDS)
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
    totals = status.totals
    parts = [f"{totals.records:,} records read", f"{totals.windows:,} windows fused"]
    if settings.reading.key:
        parts.append(f"{status.keys:,} keys")
    if status.waiting_rows:
        parts.append(f"{status.waiting_rows:,} rows waiting for a full window")
    if status.waiting_values:
        parts.append(f"{status.waiting_values:,} values waiting for a full curve")
    if totals.rejected:
        reasons = ", ".join(
            f"{count:,} {reason}" for reason, count in totals.rejected.most_common()
        )
        parts.append(f"{totals.rejected.total():,} rejected ({reasons})")
    if totals.tombstones:
        parts.append(f"{totals.tombstones:,} tombstones skipped")
    if settings.outliers:
        parts.append(f"{totals.outliers:,} outliers among {totals.scored:,} scored")
    return ", ".join(parts)
