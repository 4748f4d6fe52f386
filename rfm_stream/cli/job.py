"""What `run` and `watch` share: open a job's source, state and sinks, and run the engine."""

import logging
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import TYPE_CHECKING, Any

from rfm_stream.cli import session
from rfm_stream.cli.compile import compiling_ahead, warm_up_decoder, warm_up_task
from rfm_stream.engine.connectors import Connectors
from rfm_stream.engine.job_task import JobTask
from rfm_stream.engine.output.outbox import Sinks
from rfm_stream.engine.protocols import NothingToRead, Sink, Source
from rfm_stream.engine.status import Status
from rfm_stream.errors import ReaderLeft, RfmError, SettingsError
from rfm_stream.formats.output.encoding import MessageBatch
from rfm_stream.settings import NOWHERE, Settings

if TYPE_CHECKING:
    from rfm_stream.engine.output.notifying import Notifier

log = logging.getLogger(__name__)

_STDOUT = "-"


class _Nowhere(Sink):
    """Takes the results of a job that was given no place for them."""

    keeps = False

    def write(self, batches: object) -> None:
        return


class _UnheededOutput(Sink):
    """Standard output, in a run that also writes a file, which its reader must not cost."""

    keeps = False

    def __init__(self, sink: Sink, may_go_on: bool) -> None:
        self._sink: Sink | None = sink
        self._may_go_on = may_go_on

    def write(self, batches: Sequence[MessageBatch]) -> None:
        try:
            if self._sink:
                self._sink.write(batches)
        except ReaderLeft:
            if not self._may_go_on:
                raise RfmError(
                    "standard output was closed, so the other outputs end early"
                ) from None
            self._sink = None


def run_job(make_task: Callable[[], JobTask], settings: Settings) -> None:
    """Run a job to its end. The task is made once signals are heeded, since that takes a while."""
    status = Status()
    _check_terminal(settings)
    session.stop_on_signals(status)
    from rfm_stream.engine import runner

    task = make_task()
    session.warn_of_suffixes(
        settings.to_format,
        settings.to,
        settings.outliers,
        settings.changes,
        settings.dead_letters,
        settings.incidents,
        settings.situations,
    )
    session.tune_process()

    with ExitStack() as stack:
        stack.enter_context(compiling_ahead(task, outliers=bool(settings.outliers)))
        notifier = _open_notifier(settings, status, stack)
        _serve(settings, status, stack)

        connectors = stack.enter_context(closing(Connectors(settings, status)))
        source = connectors.of(settings.source).source(settings.source)
        stack.callback(source.close)
        _begin_report(settings, source, status, stack)
        state = stack.enter_context(closing(connectors.state()))

        sinks = _open_sinks(settings, connectors, stack)
        if sys.stdout.isatty():
            sinks = _for_terminal(sinks, settings, source, stack)
        elif _writes_at_the_end(settings):
            sinks = _outlasting_the_reader(sinks, settings, source.finite and not state.durable)
        sinks = sinks._replace(relay=state.relay, notifier=notifier)
        if state.relay and not sinks.dead_letters:
            sinks = sinks._replace(dead_letters=state.relay.dead_letters)

        # Whoever asks a daemon whether it is ready may then stop another.
        warm_up = None
        if settings.http and not source.finite:
            stack.enter_context(session.ending_when_stuck(status))
            warm_up_task(task, status)
            warm_up = partial(warm_up_decoder, status=status)

        try:
            with session.showing_progress(status, bar=_has_room_for_a_bar(settings)):
                runner.run(task, settings, source, state, sinks, status, warm_up)
        except NothingToRead as cause:
            log.warning("%s", cause)
    log.info("%s", _summary(status, settings))


def _check_terminal(settings: Settings) -> None:
    shows_incidents = settings.watching and _STDOUT in (settings.incidents, settings.situations)
    is_shown = settings.to == _STDOUT or shows_incidents
    if settings.to_format == "msgpack" and is_shown and sys.stdout.isatty():
        flag = "--incidents" if settings.watching else "--to"
        raise SettingsError(f"msgpack is not for a terminal: pipe it, or use {flag} FILE")


def _has_room_for_a_bar(settings: Settings) -> bool:
    """A bar would be torn by lines that are printed while it runs, and would spoil a JSON log."""
    prints_as_it_goes = settings.each or (settings.watching and sys.stdout.isatty())
    return settings.log_format == "text" and not prints_as_it_goes


def _open_notifier(settings: Settings, status: Status, stack: ExitStack) -> "Notifier | None":
    if not settings.watching:
        return None
    from rfm_stream.engine.output.notifying import Notifier

    return stack.enter_context(closing(Notifier(settings, status)))


def _serve(settings: Settings, status: Status, stack: ExitStack) -> None:
    if not settings.http:
        return
    from rfm_stream.monitor.server import serve

    stack.enter_context(serve(settings, status))


def _begin_report(settings: Settings, source: Source, status: Status, stack: ExitStack) -> None:
    if not (settings.watching and settings.report):
        return
    from rfm_stream.monitor.report import reporting

    if not source.finite:
        raise SettingsError("--report is written at the end: give a file, or add --until-end")
    stack.enter_context(reporting(settings.report, settings, status))


def _open_sinks(settings: Settings, connectors: Connectors, stack: ExitStack) -> Sinks:
    def open_sink(address: str | None) -> Sink | None:
        if address is None or address == NOWHERE:
            return None
        sink = connectors.of(address).sink(address, create=settings.job is not None)
        return stack.enter_context(closing(sink))

    return Sinks(
        results=open_sink(settings.to) or _Nowhere(),
        outliers=open_sink(settings.outliers),
        changes=open_sink(settings.changes),
        dead_letters=open_sink(settings.dead_letters),
        incidents=open_sink(settings.incidents) if settings.watching else None,
        situations=open_sink(settings.situations) if settings.watching else None,
    )


def _writes_at_the_end(settings: Settings) -> bool:
    return settings.to not in (_STDOUT, NOWHERE) or bool(settings.watching and settings.report)


def _outlasting_the_reader(sinks: Sinks, settings: Settings, may_go_on: bool) -> Sinks:
    """A run with a state would never repeat what it dropped, and a live one would never end."""
    wrapped: dict[str, Any] = {}
    for name in ("outliers", "changes", "dead_letters", "incidents", "situations"):
        if getattr(settings, name) == _STDOUT and getattr(sinks, name):
            wrapped[name] = _UnheededOutput(getattr(sinks, name), may_go_on)
    return sinks._replace(**wrapped)


def _for_terminal(sinks: Sinks, settings: Settings, source: Source, stack: ExitStack) -> Sinks:
    """Show results and incidents in a form for people, where they would go to standard output."""
    from rfm_stream.cli import terminal

    if settings.to == _STDOUT:
        results = terminal.TerminalSink(live=settings.each or not source.finite)
        stack.callback(results.close)
        sinks = sinks._replace(results=results)
    if settings.watching and settings.incidents == _STDOUT:
        incidents = terminal.IncidentTerminalSink(settings.reading.shaping.timezone)
        stack.callback(incidents.close)
        sinks = sinks._replace(incidents=incidents)
    if settings.watching and settings.situations == _STDOUT:
        situations = terminal.SituationTerminalSink(settings.reading.shaping.timezone)
        sinks = sinks._replace(situations=situations)
    return sinks


def _summary(status: Status, settings: Settings) -> str:
    """The last line of the log, which accounts for every record. It leaves out counts of 0."""
    totals = status.totals
    parts = [f"{_counted(totals.records, 'record')} read"]

    def add(count: int, noun: str, fate: str) -> None:
        if count:
            parts.append(f"{_counted(count, noun)} {fate}")

    add(totals.samples, "sample", f"in {_counted(totals.rows, 'row')}")
    add(totals.windows, "window", "fused")
    if settings.reading.key or status.keys > 1:
        add(status.keys, "key", "held")
    add(status.open_samples, "sample", "in open ticks")
    row = "curve" if settings.task.curve_length else "row"
    add(status.waiting_rows, row, "waiting for a full window")
    add(status.waiting_values, "value", "waiting for a full curve")
    if totals.rejected.total():
        reasons = [f"{count:,} {reason}" for reason, count in totals.rejected.most_common()]
        parts.append(f"{totals.rejected.total():,} rejected ({', '.join(reasons)})")
    add(totals.skipped, "record", "skipped")
    add(totals.tombstones, "tombstone", "skipped")

    add(totals.changes, "change", "of the baseline")
    if settings.outliers:
        parts.append(f"{_counted(totals.outliers, 'outlier')} among {totals.scored:,} scored")
    if settings.watching:
        parts.append(f"{_counted(totals.incidents.total(), 'incident')} raised")
        if status.keys > 1:
            add(totals.situations, "situation", "opened")
        add(status.learning_keys, "key", "still learning")
    return ", ".join(parts)


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
