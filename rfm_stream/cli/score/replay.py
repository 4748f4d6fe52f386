"""Scores a source against saved results, a line for each row."""

import io
import json
import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

from rfm_stream.blocks import Block
from rfm_stream.engine.cores import single_threaded_blas
from rfm_stream.engine.output.outbox import RejectionLog
from rfm_stream.engine.protocols import Assigned, Ended, NothingToRead, Rows, Sink, Source
from rfm_stream.engine.status import Status
from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.output.encoding import encode
from rfm_stream.formats.text import decode_text
from rfm_stream.library.result import Result
from rfm_stream.reasons import listed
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


def score_source(source: Source, models: Models, sink: Sink, form: str, status: Status) -> None:
    lines = _Lines(models)
    rejections = None
    with suppress(NothingToRead), single_threaded_blas():
        for event in _rows_of(source, lines.columns, sink, status):
            rejections = rejections or RejectionLog(source.position_word)
            rejections.note(event.partition, event.block.rejections)
            status.totals.records += len(event.block.rows) + len(event.block.rejections)
            lines.counts["rejected"] += len(event.block.rejections)
            if scored := lines.of(event.partition, event.block):
                sink.write([encode(scored, form)])
    counts = (f"{count:,} {what}" for what, count in lines.counts.items() if count)
    if lines.unknown_keys:
        unknown, known = listed(list(lines.unknown_keys)), listed(list(map(str, models)))
        cause = f"the model has no result for the keys {unknown}: it has {known}"
        if not lines.counts["rows scored"]:
            raise InputError(cause)
        log.warning("%s", cause)
    log.info("%s", ", ".join(counts) or "no rows")


def _rows_of(source: Source, columns: list[str], sink: Sink, status: Status) -> Iterator[Rows]:
    layout, described = None, source.describe()
    source.recall(described)
    while layout is None and not status.stopping:
        layout = source.choose_layout(None)
    if layout is None:
        return
    if len(layout.columns) != len(columns):
        raise SettingsError(
            f"the model has {len(columns)} columns, and --columns gives {len(layout.columns)}"
        )
    source.start(layout, described)
    sink.begin()
    while not status.stopping:
        for event in source.poll(0.5, paused=False):
            if isinstance(event, Assigned):
                for partition in event.partitions - event.kept:
                    source.seek(partition, None)
            elif isinstance(event, Rows):
                yield event
            elif isinstance(event, Ended):
                return


class _Lines:
    """`row` counts from 1, and a rejected row or spoiled curve keeps its number."""

    def __init__(self, models: Models) -> None:
        self._models = models
        first = next(iter(models.values()))
        self.columns = list(first.columns)
        self._length = first.fields.get("curve_length")
        if any(list(each.columns) != self.columns for each in models.values()):
            raise InputError("the model's results differ in their columns")
        self._windowers = defaultdict[str, Windower](lambda: Windower(1, 1, self._length))
        self._records = 0
        self.unknown_keys: dict[str, None] = {}
        self.counts = Counter({"rows scored": 0, "outliers": 0})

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
        scores = self._models[key].score(rows)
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
