"""What `run` and `watch` share: open a job's source, state and sinks, and run the engine."""

import logging
import sys
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

from rfm_stream.cli import session
from rfm_stream.cli.compile import compiling_ahead
from rfm_stream.engine.connectors import Connectors
from rfm_stream.engine.output.outbox import Sinks
from rfm_stream.engine.protocols import NothingToRead, Sink, Source
from rfm_stream.engine.status import Status
from rfm_stream.errors import SettingsError
from rfm_stream.settings import NOWHERE, SERIES, Settings

log = logging.getLogger(__name__)


class _Nowhere(Sink):
    keeps = False

    def write(self, batches: object) -> None:
        return


def run_job(make_task: Callable[[], Any], settings: Settings) -> None:
    """The task is made once signals are heeded, since loading it takes a while."""
    status, watching = Status(), settings.task.task == SERIES
    _check_terminal(settings, watching)
    session.stop_on_signals(status)
    from rfm_stream.engine import runner

    task = make_task()
    addresses = settings.to, settings.outliers, settings.dead_letters
    session.warn_of_suffixes(settings.to_format, *addresses, settings.incidents)
    session.tune_process()
    with ExitStack() as stack:
        stack.enter_context(compiling_ahead(task, outliers=bool(settings.outliers)))
        notifier = _open_notifier(settings, status, stack) if watching else None
        if settings.http:
            from rfm_stream.monitor.server import serve

            stack.enter_context(serve(settings, status))
        connectors = stack.enter_context(closing(Connectors(settings, status)))
        source = stack.enter_context(
            closing(connectors.of(settings.source).source(settings.source))
        )
        if watching and settings.report:
            _begin_report(settings, source, status, stack)
        state = stack.enter_context(closing(connectors.state()))
        results, outliers, letters, incidents = (
            _open_sink(address, connectors, settings, stack)
            for address in (*addresses, settings.incidents if watching else None)
        )
        if sys.stdout.isatty():
            from rfm_stream.cli import terminal

            if settings.to == "-":
                results = terminal.TerminalSink(live=settings.each or not source.finite)
                stack.callback(results.close)
            if watching and settings.incidents == "-":
                incidents = terminal.IncidentTerminalSink(settings.reading.shaping.timezone)
                stack.callback(incidents.close)
        relay = state.relay
        letters = letters or (relay.dead_letters if relay else None)
        sinks = Sinks(results or _Nowhere(), outliers, letters, relay, incidents, notifier)
        is_quiet = not settings.each and not (watching and sys.stdout.isatty())
        try:
            with session.showing_progress(status, bar=settings.log_format == "text" and is_quiet):
                runner.run(task, settings, source, state, sinks, status)
        except NothingToRead as cause:
            log.warning("%s", cause)
    log.info("%s", _summary(status, settings))


def _check_terminal(settings: Settings, watching: bool) -> None:
    is_shown = settings.to == "-" or (watching and settings.incidents == "-")
    if settings.to_format == "msgpack" and is_shown and sys.stdout.isatty():
        flag = "--incidents" if watching else "--to"
        raise SettingsError(f"msgpack is not for a terminal: pipe it, or use {flag} FILE")


def _open_notifier(settings: Settings, status: Status, stack: ExitStack) -> Any:
    from rfm_stream.engine.output.notifying import Notifier

    return stack.enter_context(closing(Notifier(settings, status)))


def _begin_report(settings: Settings, source: Source, status: Status, stack: ExitStack) -> None:
    from rfm_stream.monitor.report import reporting

    if not source.finite:
        raise SettingsError("--report is written at the end: give a file, or add --until-end")
    stack.enter_context(reporting(settings.report or "", settings, status))


def _open_sink(
    address: str | None, connectors: Connectors, settings: Settings, stack: ExitStack
) -> Sink | None:
    if address is None or address == NOWHERE:
        return None
    sink = connectors.of(address).sink(address, create=settings.job is not None)
    return stack.enter_context(closing(sink))


def _summary(status: Status, settings: Settings) -> str:
    totals, row = status.totals, "curve" if settings.task.curve_length else "row"
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in totals.rejected.most_common())
    counts = (
        (totals.samples, "sample", f"in {_counted(totals.rows, 'row', '')}".strip()),
        (totals.windows, "window", "fused"),
        (status.keys if settings.reading.key or status.keys > 1 else 0, "key", "held"),
        (status.open_samples, "sample", "in open ticks"),
        (status.waiting_rows, row, "waiting for a full window"),
        (status.waiting_values, "value", "waiting for a full curve"),
        (totals.rejected.total(), "", f"rejected ({reasons})"),
        (totals.skipped, "record", "skipped"),
        (totals.tombstones, "tombstone", "skipped"),
    )
    parts = [_counted(totals.records, "record", "read")]
    parts += [_counted(*each) for each in counts if each[0]]
    if settings.outliers:
        parts.append(_counted(totals.outliers, "outlier", f"among {totals.scored:,} scored"))
    if settings.task.task == SERIES:
        parts.append(_counted(totals.incidents.total(), "incident", "raised"))
        if status.learning_keys:
            parts.append(_counted(status.learning_keys, "key", "still learning"))
    return ", ".join(parts)


def _counted(count: int, thing: str, fate: str) -> str:
    return f"{count:,} {thing + 's' * (count != 1) + ' ' if thing else ''}{fate}"
