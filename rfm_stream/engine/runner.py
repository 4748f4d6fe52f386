"""Starts a run: settles what the job is, builds its stages, and goes round the loop."""

from typing import Any

from rfm_stream.engine.bound_task import BoundTask
from rfm_stream.engine.cores import available_cpus, single_threaded_blas
from rfm_stream.engine.loop import Loop
from rfm_stream.engine.output.outbox import Outbox, Sinks
from rfm_stream.engine.pipeline import Pipeline
from rfm_stream.engine.pool import Pool
from rfm_stream.engine.protocols import (
    ORIGIN,
    Source,
    State,
)
from rfm_stream.engine.samples.ordered_source import OrderedSource
from rfm_stream.engine.samples.pipeline import SamplePipeline
from rfm_stream.engine.samples.rules import key_rules
from rfm_stream.engine.stages import Stages
from rfm_stream.engine.state import stored
from rfm_stream.engine.state.manifest import check_fit, shaping_settings
from rfm_stream.engine.status import Status
from rfm_stream.errors import SettingsError
from rfm_stream.formats.output.encoding import result_bytes
from rfm_stream.settings import Settings


def run(
    task: Any, settings: Settings, source: Source, state: State, sinks: Sinks, status: Status
) -> None:
    """Until the source ends or `status.stopping` is set. `task` is a `Task`, or `Series`."""
    manifest = _settle_manifest(task, settings, source, state, status)
    if manifest is None:
        return
    workers, outbox = (
        settings.workers or available_cpus(),
        Outbox(settings, sinks, source.position_word),
    )
    layout = manifest.layout
    stages: Stages
    if layout.shape is None:
        keyed = settings.reading.key is not None
        bound = BoundTask(
            task, layout.columns, settings.window, settings.store, settings.job, keyed
        )
        _reserve_for_rows(bound, settings, state, sinks)
        source.start(layout, manifest.source)
        pool = Pool(workers, 8 * bound.window * bound.width, status)
        stages = Pipeline(
            bound, settings, outbox, pool, status, durable=state.durable, finite=source.finite
        )
    else:
        rules = key_rules(
            task, settings, layout.shape, status, durable=state.durable, live=not source.finite
        )
        for home in (state, *([sinks.relay.estimates] if sinks.relay else ())):
            home.reserve(stored.PIECE_BYTES + 8192)
        source.start(layout, manifest.source)
        source = OrderedSource(source, status) if source.whole_file else source
        pool = Pool(workers, 8 * settings.window, status)
        stages = SamplePipeline(rules, settings, source, outbox, pool, status)
    # An old result stays until there is a new one, but no outliers is news in itself.
    for sink in filter(None, (sinks.outliers, sinks.dead_letters, sinks.incidents)):
        sink.begin()
    try:
        with single_threaded_blas():
            Loop(stages, pool, outbox, settings, source, state, status).run()
    finally:
        pool.close()
        if isinstance(source, OrderedSource):
            source.close()


def _reserve_for_rows(bound: BoundTask, settings: Settings, state: State, sinks: Sinks) -> None:
    result_size = result_bytes(bound.method.result_size, bound.columns, settings.to_format)
    # A segment holds an estimate and the fuser's memory, which is no more than a few of them.
    state.reserve(stored.PIECE_BYTES + 4 * 8 * bound.method.size)
    sinks.results.reserve(result_size)
    if sinks.relay:
        sinks.relay.results.reserve(result_size)
        sinks.relay.estimates.reserve(8 * bound.method.size + 8192)


def _settle_manifest(
    task: Any, settings: Settings, source: Source, state: State, status: Status
) -> stored.Manifest | None:
    kept = state.manifest()
    manifest = None if kept is None else stored.load(kept, stored.Manifest)
    if manifest:
        check_fit(manifest, task, settings)
    described = dict(source.describe()) if manifest is None else manifest.source
    if manifest is None and (settings.start == "latest" or state.origin()):
        # Kept at once, or a restart before the first record would skip those in between.
        origin = state.agree(stored.dump(stored.Origin(source=described)), ORIGIN)
        described = stored.load(origin, stored.Origin).source
        source.recall(described)
    status.phase = "waiting for data"
    while (layout := source.choose_layout(manifest.layout if manifest else None)) is None:
        status.touch()
        if status.stopping:
            return None
    if manifest is None:
        # Settings that cannot work must not be kept, or mending them would be a misfit.
        if layout.shape is None:
            if settings.reading.shaped:
                raise SettingsError(f"{settings.source} gives rows without times: use `run`")
            BoundTask(task, layout.columns, settings.window, settings.store)
        is_newer = layout.shape is not None or settings.reading.missing == "keep"
        proposal = stored.Manifest(
            format=stored.FORMAT if is_newer else 1,
            settings=shaping_settings(task, settings),
            layout=layout,
            source=described,
            asked=settings.reading.columns or (),
        )
        manifest = stored.load(state.agree(stored.dump(proposal)), stored.Manifest)
        check_fit(manifest, task, settings)
    return manifest
