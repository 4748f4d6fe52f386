"""Scores a source against saved results, a line for each row."""

import io
import json
import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import starmap
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

from rfm_stream.blocks import Block, Rejection, Samples
from rfm_stream.engine.cores import single_threaded_blas
from rfm_stream.engine.output.outbox import RejectionLog
from rfm_stream.engine.protocols import NothingToRead, Sink, Source
from rfm_stream.engine.reading import open_alone, read_alone
from rfm_stream.engine.status import Status
from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.output.encoding import encode
from rfm_stream.formats.text import decode_text
from rfm_stream.library.result import Result
from rfm_stream.reasons import listed
from rfm_stream.settings import Settings
from rfm_stream.shaping.rows import rows_by_key
from rfm_stream.shaping.ticks import KeyRows
from rfm_stream.shaping.times import rfc3339
from rfm_stream.shaping.windows import Windower, groups, with_holes

log = logging.getLogger(__name__)

Models = Mapping[str | None, Result]
_NAMED_KEYS = 5
_MSGPACK_MAPS = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])


def read_models(path: str) -> Models:
    """The last result of each key in a file of JSON, JSON lines or msgpack."""
    try:
        data = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the model {path}: {error.strerror}") from error
    try:
        binary = bool(data) and data[0] in _MSGPACK_MAPS
        documents = msgpack.Unpacker(io.BytesIO(data)) if binary else _json_documents(data, path)
        last = {each.get("key") if isinstance(each, dict) else None: each for each in documents}
        models = {key: Result.from_dict(fields) for key, fields in last.items()}
    except (ValueError, TypeError, RecursionError, msgpack.UnpackException) as error:
        raise InputError(f"{path} is not a saved result: {error}") from error
    if not models:
        raise InputError(f"{path} holds no result")
    return models


def _json_documents(data: bytes, path: str) -> Iterator[Any]:
    text, at, decoder = decode_text(data, path), 0, json.JSONDecoder()
    while (at := json.decoder.WHITESPACE.match(text, at).end()) < len(text):  # type: ignore[attr-defined]
        document, at = decoder.raw_decode(text, at)
        yield from document if isinstance(document, list) else [document]


def score_source(
    source: Source, models: Models, sink: Sink, settings: Settings, status: Status
) -> None:
    lines = _Lines(models, settings.reading.missing == "keep")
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
    source: Source, lines: "_Lines", sink: Sink, settings: Settings, status: Status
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


class _Lines:
    """`row` counts from 1, and a rejected row or spoiled curve keeps its number."""

    def __init__(self, models: Models, keeps_missing: bool) -> None:
        self._models, self._keeps_missing = models, keeps_missing
        self._length = next(iter(models.values())).fields.get("curve_length")
        self._windowers = defaultdict[str, Windower](
            lambda: Windower(1, 1, self._length, keeps_missing)
        )
        self._ticks: Counter[str] = Counter()
        self._last: dict[str, int] = {}
        self._records = 0
        self.unknown_keys: dict[str, None] = {}
        self.counts = Counter({"rows scored": 0, "outliers": 0})

    def check_columns(self, columns: tuple[str, ...]) -> None:
        own = {tuple(each.columns) for each in self._models.values()}
        if len(own) > 1:
            raise InputError(
                "the model's results differ in their columns: give the shaping options of its run"
            )
        if len(columns) != (count := len(own.pop())):
            raise SettingsError(
                f"the model has {count} columns, and --columns gives {len(columns)}"
            )

    def of_ticks(self, rows: KeyRows) -> list[dict[str, Any]]:
        """`row` counts the key's own."""
        key, before = rows.key or None, self._ticks[rows.key]
        self._ticks[rows.key] += len(rows.times)
        values = rows.in_columns(self._models[key].columns if key in self._models else rows.columns)
        if self._length:
            windower, filled = (
                self._windowers[""],
                rows.on_every_tick(values, self._length, self._last.get(rows.key)),
            )
            self._last[rows.key] = rows.times.item(-1)
            values, kept, _ = windower.fold(rows.key, *filled)
        else:
            is_missing = np.isnan(values)
            kept = np.flatnonzero(
                ~(is_missing.all(1) if self._keeps_missing else is_missing.any(1))
            )
            self.counts["rejected"] += len(values) - len(kept)
            values = values[kept]
        lines = self._score(key, values, before + 1 + kept, rows.positions[kept])
        for line, time in zip(lines, rows.times[kept].tolist(), strict=False):
            line["time"] = rfc3339(time)
        return lines

    def of(self, partition: str, block: Block) -> list[dict[str, Any]]:
        holes = np.sort([each.row for each in block.rejections])
        index = np.arange(len(block.rows))
        numbers = self._records + 1 + index + np.searchsorted(holes, index, side="right")
        self._records += len(block.rows) + len(holes)
        if self._length:
            block, index = with_holes(block), np.arange(len(block.rows) + len(holes))
        # Indices stand in for positions, to find each row's place again after grouping.
        indexed = Block(block.rows, index[: len(block.rows)], block.key_codes, block.keys)
        found: list[tuple[int, dict[str, Any]]] = []
        for key, rows, places in groups(indexed):
            if self._length:
                windower = self._windowers[partition]
                before = windower.points.seen(key)
                rows, ends, _ = windower.fold(key, rows, np.arange(len(rows)))
                places, own = places[ends], (before + ends + 1) // self._length
            else:
                own = numbers[places]
            lines = self._score(
                None if block.key_codes is None else key, rows, own, block.positions[places]
            )
            found += zip(places.tolist(), lines, strict=False)
        return [line for _, line in sorted(found, key=lambda pair: pair[0])]

    def _score(
        self, key: str | None, rows: Any, numbers: Any, positions: Any
    ) -> list[dict[str, Any]]:
        if key not in self._models:
            if len(self.unknown_keys) < _NAMED_KEYS:
                self.unknown_keys[str(key)] = None
            self.counts["skipped, as the model lacks their key"] += len(rows)
            return []
        if not len(rows):
            return []
        scores = self._models[key].score(rows, "keep" if self._keeps_missing else "reject")
        self.counts.update({"rows scored": len(rows), "outliers": int(scores.outlier.sum())})
        lines = [
            {"row": row, "distance": distance, "outlier": outlier}
            for row, distance, outlier in zip(
                numbers.tolist(), scores.distance.tolist(), scores.outlier.tolist(), strict=True
            )
        ]
        if scores.cluster is not None:
            for line, cluster in zip(lines, scores.cluster.tolist(), strict=True):
                line["cluster"] = None if cluster < 0 else cluster
        for line, position in zip(lines, positions.tolist(), strict=True):
            line["position"] = position
            if key is not None:
                line["key"] = key
        return lines
