"""Reads a source from its start, scores it against saved results, and writes a verdict a row."""

import logging
from collections.abc import Iterator
from contextlib import suppress

from rfm_stream.blocks import Block, Rejection, Samples
from rfm_stream.cli.score.saved import Models
from rfm_stream.cli.score.scoring import SourceScorer, Verdicts
from rfm_stream.cli.score.writing import write_scores
from rfm_stream.engine.cores import single_threaded_blas
from rfm_stream.engine.output.outbox import RejectionLog
from rfm_stream.engine.protocols import NothingToRead, Rows, Sink, Source
from rfm_stream.engine.reading import open_alone, read_alone
from rfm_stream.engine.status import Status
from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.options import Layout
from rfm_stream.reasons import listed
from rfm_stream.settings import Settings
from rfm_stream.shaping.rows import rows_by_key

log = logging.getLogger(__name__)


def score_source(
    source: Source, models: Models, sink: Sink, settings: Settings, status: Status
) -> None:
    scorer = SourceScorer(models, keeps_missing=settings.reading.missing == "keep")
    with suppress(NothingToRead), single_threaded_blas():
        layout = open_alone(source, status)
        if layout is not None:
            if layout.shape is None:
                scorer.check_columns(layout.columns)
            elif not source.finite:
                raise SettingsError("rows of samples are scored once all are read: add --until-end")

            scorer.is_timed = layout.shape is not None and layout.shape.timed
            if not scorer.is_timed and any("phase" in model for model in models.values()):
                log.warning(
                    "the model's curves begin at set times, and these begin with the source: "
                    "give --time, unless it begins at such a time"
                )

            sink.begin()  # only now, so that a run that is refused leaves an old output as it is
            blocks = _counted_blocks(source, scorer, settings, status)
            verdicts = filter(None, _score_blocks(blocks, layout, scorer, settings))
            fields = scorer.fields(of_samples=layout.shape is not None)
            write_scores(verdicts, fields, layout, sink, settings)
    _report(scorer, models)


def _counted_blocks(
    source: Source, scorer: SourceScorer, settings: Settings, status: Status
) -> Iterator[Rows]:
    """Yield the source's blocks, and count and log their records and rejections on the way."""
    rejection_log = RejectionLog(source.position_word, settings.reading.missing == "keep")
    for event in read_alone(source, status):
        block = event.block
        rejection_log.note(event.partition, block.rejections)
        read = block.records if isinstance(block, Samples) else len(block.rows)
        status.totals.records += read + len(block.rejections)
        scorer.counts["rejected"] += len(block.rejections)
        yield event


def _score_blocks(
    blocks: Iterator[Rows], layout: Layout, scorer: SourceScorer, settings: Settings
) -> Iterator[Verdicts | None]:
    if layout.shape is None:
        for event in blocks:
            assert isinstance(event.block, Block)
            yield scorer.of_block(event.partition, event.block)
        return

    samples = (event.block for event in blocks if isinstance(event.block, Samples))
    refused: list[Rejection] = []  # the samples that fit no row are added to it
    for rows in rows_by_key(samples, settings.reading.shaping, layout.shape.timed, refused):
        yield scorer.of_ticks(rows)
    scorer.counts["rejected"] += len(refused)


def _report(scorer: SourceScorer, models: Models) -> None:
    """Log the counts. Keys that the model lacks are an error if nothing else was scored."""
    if scorer.unknown_keys:
        unknown = listed(scorer.unknown_keys)
        known = listed([str(key) for key in models])
        cause = f"the model has no result for the keys {unknown}: it has {known}"
        if not scorer.counts["rows scored"]:
            raise InputError(cause)
        log.warning("%s", cause)

    counts = [f"{count:,} {noun}" for noun, count in scorer.counts.items() if count]
    log.info("%s", ", ".join(counts) or "no rows")
