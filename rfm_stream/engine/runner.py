"""Starts a run: settles what the job is, builds its pipeline, and goes round the loop."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

from rfm_stream.engine.bound_task import BoundTask
from rfm_stream.engine.cores import available_cpus, single_threaded_blas
from rfm_stream.engine.job_task import JobTask
from rfm_stream.engine.loop import Loop
from rfm_stream.engine.output.outbox import Outbox, Sinks
from rfm_stream.engine.pool import Pool
from rfm_stream.engine.protocols import ORIGIN, Source, State
from rfm_stream.engine.rows.pipeline import RowPipeline
from rfm_stream.engine.rows.shuffled_source import ShuffledSource
from rfm_stream.engine.rows.whole_table import check_whole_table
from rfm_stream.engine.samples.ordered_source import OrderedSource
from rfm_stream.engine.samples.pipeline import SamplePipeline
from rfm_stream.engine.stages import Pipeline, RunContext
from rfm_stream.engine.state import stored
from rfm_stream.engine.state.epochs import Epochs, newest_manifest
from rfm_stream.engine.state.manifest import check_fit, shaping_settings
from rfm_stream.engine.status import Status
from rfm_stream.errors import SettingsError
from rfm_stream.formats.options import Layout
from rfm_stream.formats.output.encoding import result_bytes
from rfm_stream.settings import Settings
from rfm_stream.tasks.base import Task

_FLOAT_BYTES = 8
_ROUNDS_OF_SAMPLING = 6
_ENVELOPE_BYTES = 8192  # room for the fields that are stored or relayed round the numbers
_ESTIMATES_A_SEGMENT = 4  # a segment holds one, and the fuser's memory is no more than a few


def run(
    task: JobTask,
    settings: Settings,
    source: Source,
    state: State,
    sinks: Sinks,
    status: Status,
    warm_up: Callable[[Layout], None] | None = None,
) -> None:
    """Run the job until the source ends or `status.stopping` is set.

    `warm_up` is called before the job takes any partition from another daemon.
    """
    manifest = _settle_manifest(task, settings, source, state, status)
    if manifest is None:
        return
    status.phase = "starting"
    layout = manifest.layout
    if warm_up:
        warm_up(layout)
    check_whole_table(settings, source, layout)
    workers = settings.workers or available_cpus()
    outbox = Outbox(settings, sinks, source.position_word)

    with ExitStack() as stack:
        pipeline: Pipeline
        if layout.shape is None:
            bound = _bind(task, layout, settings)
            _reserve_for_rows(bound, settings, state, sinks)
            pool = Pool(workers, _FLOAT_BYTES * bound.window * bound.width, status)
            rows = source
            if settings.shuffle:
                shuffled = ShuffledSource(source, len(layout.columns), settings, status)
                rows = stack.enter_context(closing(shuffled))
            context = RunContext(settings, rows, state, outbox, pool, status)
            pipeline = RowPipeline(bound, context)
        else:
            ordered = source
            if source.whole_file:
                ordered = stack.enter_context(closing(OrderedSource(source, status)))
            pool = Pool(workers, _FLOAT_BYTES * settings.window, status)
            epochs = Epochs(state, manifest)
            context = RunContext(settings, ordered, state, outbox, pool, status, epochs=epochs)
            pipeline = SamplePipeline(task, layout.shape, context)
            _reserve_for_samples(state, sinks)
        stack.callback(pool.close)

        source.start(layout, manifest.source)
        # An old result stays until there is a new one, but no outliers is news in itself.
        findings = sinks.outliers, sinks.changes, sinks.incidents, sinks.situations
        for sink in filter(None, (*findings, sinks.dead_letters)):
            sink.begin()
        with single_threaded_blas():
            Loop(pipeline, context).run()


def _bind(task: JobTask, layout: Layout, settings: Settings) -> BoundTask:
    """Bind the task to a source whose records are rows as they stand."""
    if not isinstance(task, Task):
        raise _rows_without_times(settings)
    keyed = settings.reading.key is not None
    return BoundTask(task, layout.columns, settings.window, settings.store, settings.job, keyed)


def _rows_without_times(settings: Settings) -> SettingsError:
    return SettingsError(f"{settings.source} gives rows without times: use `run`")


def _reserve_for_rows(bound: BoundTask, settings: Settings, state: State, sinks: Sinks) -> None:
    result_size = result_bytes(bound.method.result_size, bound.columns, settings.to_format)
    state.reserve(stored.PIECE_BYTES + _ESTIMATES_A_SEGMENT * bound.estimate_bytes)
    sinks.results.reserve(result_size)
    if sinks.relay:
        sinks.relay.results.reserve(result_size)
        sinks.relay.estimates.reserve(bound.estimate_bytes + _ENVELOPE_BYTES)


def _reserve_for_samples(state: State, sinks: Sinks) -> None:
    state.reserve(stored.PIECE_BYTES + _ENVELOPE_BYTES)
    if sinks.relay:
        sinks.relay.estimates.reserve(stored.PIECE_BYTES + _ENVELOPE_BYTES)


def _settle_manifest(
    task: JobTask, settings: Settings, source: Source, state: State, status: Status
) -> stored.Manifest | None:
    """The stored job's manifest, or that of a new one. None if a signal came before any data."""
    kept = state.manifest()
    if kept is not None:
        manifest = stored.load(newest_manifest(kept, state.job_record), stored.Manifest)
        check_fit(manifest, task, settings)
        layout = _wait_for_layout(source, manifest.layout, status)
        return None if layout is None else manifest

    description = _describe_new_source(settings, source, state)
    layout = _wait_for_layout(source, None, status)
    if layout is None:
        return None

    # Settings that cannot work must not be kept, or mending them would be a misfit.
    if layout.shape is None:
        if settings.reading.shaped:
            raise _rows_without_times(settings)
        _bind(task, layout, settings)

    is_version_1 = layout.shape is None and settings.reading.missing != "keep"
    version = 1 if is_version_1 else stored.FORMAT
    proposal = stored.Manifest(
        format=stored.FLEET_FORMAT if layout.group else version,
        settings=shaping_settings(task, settings),
        layout=layout,
        source=description,
        asked=settings.reading.columns or (),
    )
    # Another daemon of the job may have been first, and then its manifest holds.
    manifest = stored.load(state.agree(stored.dump(proposal)), stored.Manifest)
    check_fit(manifest, task, settings)
    return manifest


def _describe_new_source(settings: Settings, source: Source, state: State) -> dict[str, Any]:
    description = dict(source.describe())
    if settings.start == "latest" or state.origin():
        # Kept at once, or a restart before the first record would skip those in between.
        origin = state.agree(stored.dump(stored.Origin(source=description)), ORIGIN)
        description = stored.load(origin, stored.Origin).source
        source.recall(description)
    return description


def _wait_for_layout(source: Source, kept: Layout | None, status: Status) -> Layout | None:
    """None if a signal came first."""
    rounds = 0
    while True:
        layout = source.choose_layout(kept)
        if layout is not None:
            return layout
        rounds += 1
        if rounds > _ROUNDS_OF_SAMPLING:  # until then, it is not ready but busy
            status.phase = "waiting for data"
        status.touch()
        if status.stopping:
            return None
