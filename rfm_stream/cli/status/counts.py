"""Counts what a stored state holds, without running its task."""

from collections import Counter
from typing import Any

import numpy as np

from rfm_stream.engine.protocols import INPUT, Entries, JobReport
from rfm_stream.engine.rows.fuse_stage import stored_segments
from rfm_stream.engine.state.journal import Journal
from rfm_stream.engine.state.pieces import stored_pieces
from rfm_stream.engine.state.stored import (
    POINTS,
    ROWS,
    STANDING,
    KeyStanding,
    Manifest,
    Segment,
    load,
    stored_progress,
)
from rfm_stream.formats.options import Layout
from rfm_stream.shaping.windowing.waiting import Waiting

REPORT_FORMAT = 1


def describe(report: JobReport) -> dict[str, Any]:
    """Sum up a job in plain values, which are what `status` prints as JSON.

    Counts are of input records, so once nothing lags, records = fused + waiting + rejected. In a
    job of samples, `fused` counts rows, and `waiting` counts the samples in open ticks.
    """
    if report.manifest:
        manifest = load(report.manifest, Manifest)
    else:
        manifest = Manifest(settings={}, layout=Layout(columns=()), source={})

    census = _Census(manifest)
    for name, entries in sorted(report.partitions.items()):
        census.add_partition(name, entries, report.lag.get(name))

    return {
        "format": REPORT_FORMAT,
        "settings": manifest.settings,
        "columns": list(manifest.layout.columns),
        "daemons": report.members,
        "lag": sum(report.lag.values()),
        "records": sum(partition["records"] or 0 for partition in census.partitions),
        "fused": census.fused(),
        "waiting": census.waiting.total(),
        "rejected": sum(partition["rejected"] or 0 for partition in census.partitions),
        "partitions": census.partitions,
        "keys": census.keys(),
    }


class _Census:
    """Gathers the counts of a job, one partition after another."""

    def __init__(self, manifest: Manifest) -> None:
        self._settings = manifest.settings
        self._is_shaped = manifest.layout.shape is not None
        self._values_per_record = max(len(manifest.layout.columns), 1)
        self.partitions: list[dict[str, Any]] = []
        self.waiting = Counter[str]()  # by key
        self._latest: dict[str, Segment | KeyStanding] = {}  # each key's own count of its windows
        self._expired_windows = 0
        self._shaped_rows = 0

    def add_partition(self, name: str, entries: Entries, lag: int | None) -> None:
        progress = stored_progress(entries)
        position = progress.position or {}
        is_input = name.startswith(INPUT)
        self.partitions.append(
            {
                "partition": name,
                "offset": position.get("offset"),
                "lag": lag,
                "records": progress.records if is_input else None,
                # A sample can still be rejected after the relay, for coming too late.
                "rejected": progress.rejected if is_input or self._is_shaped else None,
                "bytes": sum(map(len, entries.values())),
            }
        )
        self._expired_windows += progress.expired_windows
        self._add_stores(entries)
        self._add_shaped_keys(entries)
        self._add_waiting_rows(entries)

    def fused(self) -> int:
        if self._is_shaped:
            return self._shaped_rows
        windows = self._expired_windows + sum(latest.sequence for latest in self._latest.values())
        records_per_row = self._settings.get("curve_length") or 1
        return windows * self._settings.get("window", 0) * records_per_row

    def keys(self) -> list[dict[str, Any]]:
        has_keys = bool(self._settings.get("key"))
        keys = []
        for key in sorted({*self._latest, *self.waiting}):
            latest = self._latest.get(key)
            keys.append(
                {
                    "key": key if key or has_keys else None,
                    "sequence": 0 if latest is None else latest.sequence,
                    "stored": 0 if latest is None else latest.stored,
                    "waiting": self.waiting[key],
                }
            )
        return keys

    def _add_stores(self, entries: Entries) -> None:
        for key, segments in stored_segments(entries).items():
            newest = load(entries[segments[-1].name], Segment)
            if newest.stored:
                self._latest[key] = newest

    def _add_shaped_keys(self, entries: Entries) -> None:
        for key, pieces in stored_pieces(entries).items():
            if STANDING not in pieces:  # a group as a whole
                continue
            standing = load(pieces[STANDING], KeyStanding)
            self._latest[key] = standing
            self.waiting[key] = standing.waiting
            self._shaped_rows += standing.rows

    def _add_waiting_rows(self, entries: Entries) -> None:
        """Count the records that wait for their window to fill, or for their curve to end."""
        keeps_missing = self._settings.get("missing") == "keep"
        for prefix in (ROWS, POINTS):
            restored = Waiting(1)
            Journal(restored, prefix, entries)  # which fills it
            for key, queue in restored.queues.items():
                values = queue.values()
                # A value that is not finite holds the place of one that was rejected, but where
                # missing cells are kept, NaN is such a cell.
                was_read = ~np.isinf(values) if keeps_missing else np.isfinite(values)
                self.waiting[key] += int(was_read.sum()) // self._values_per_record
