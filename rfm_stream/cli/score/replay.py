"""Scores a source against saved results, a line for each row."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from itertools import starmap
from typing import Any

from rfm_stream.blocks import Rejection, Samples
from rfm_stream.cli.score.lines import ScoreLines
from rfm_stream.cli.score.saved import Models
from rfm_stream.engine.cores import single_threaded_blas
from rfm_stream.engine.output.outbox import RejectionLog
from rfm_stream.engine.protocols import NothingToRead, Sink, Source
from rfm_stream.engine.reading import open_alone, read_alone
from rfm_stream.engine.status import Status
from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.output.encoding import encode
from rfm_stream.reasons import listed
from rfm_stream.settings import Settings
from rfm_stream.shaping.rows import rows_by_key

log = logging.getLogger(__name__)


def score_source(
    source: Source, models: Models, sink: Sink, settings: Settings, status: Status
) -> None:
    lines = ScoreLines(models, settings.reading.missing == "keep")
    with suppress(NothingToRead), single_threaded_blas():
        for scored in _scored(source, lines, sink, settings, status):
            if scored:
                sink.write([encode(scored, settings.to_format)])
    counts = (f"{count:,} {what}" for what, count in lines.counts.items() if count)
    if lines.unknown_keys:
        unknown, known = listed(list(lines.unknown_keys)), listed(list(map(str, models)))
        cause = f"the model has no result for the keys {unknown}: it has {known}"
        if not lines.counts["rows scored"]:
            raise InputError(cause)
        log.warning("%s", cause)
    log.info("%s", ", ".join(counts) or "no rows")


def _scored(
    source: Source, lines: ScoreLines, sink: Sink, settings: Settings, status: Status
) -> Iterator[list[dict[str, Any]]]:
    if (layout := open_alone(source, status)) is None:
        return
    if layout.shape is None:
        lines.check_columns(layout.columns)
    elif not source.finite:
        raise SettingsError("rows of samples are scored once all are read: add --until-end")
    sink.begin()
    rejections = RejectionLog(source.position_word, settings.reading.missing == "keep")

    def blocks() -> Iterator[tuple[str, Any]]:
        for partition, block, _ in read_alone(source, status):
            rejections.note(partition, block.rejections)
            read = block.records if isinstance(block, Samples) else len(block.rows)
            status.totals.records += read + len(block.rejections)
            lines.counts["rejected"] += len(block.rejections)
            yield partition, block

    if layout.shape is None:
        yield from starmap(lines.of, blocks())
        return
    samples, strays = (block for _, block in blocks()), list[Rejection]()
    yield from map(
        lines.of_ticks, rows_by_key(samples, settings.reading.shaping, layout.shape.timed, strays)
    )
    lines.counts["rejected"] += len(strays)
