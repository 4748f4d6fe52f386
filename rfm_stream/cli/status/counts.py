"""Counts what a stored state holds, without running its task."""

from collections import Counter
from typing import Any

import numpy as np

from rfm_stream.engine.fuse_stage import stored_segments
from rfm_stream.engine.protocols import INPUT, JobReport
from rfm_stream.engine.state.journal import Journal
from rfm_stream.engine.state.pieces import stored_pieces
from rfm_stream.engine.state.stored import (
    POINTS,
    PROGRESS,
    ROWS,
    STANDING,
    KeyStanding,
    Manifest,
    Progress,
    Segment,
    load,
)
from rfm_stream.formats.options import Layout
from rfm_stream.shaping.waiting import Waiting

REPORT_FORMAT = 1


def describe(report: JobReport) -> dict[str, Any]:
    """Counts are of input records. Once nothing lags, records = fused + waiting + rejected.

    In a job of samples, `fused` counts rows and `waiting` the samples in open ticks.
    """
    blank = Manifest(settings={}, layout=Layout(columns=()), source={})
    manifest = load(report.manifest, Manifest) if report.manifest else blank
    per_row = manifest.settings.get("curve_length") or 1
    record_bytes = 8 * max(len(manifest.layout.columns), 1)
    heads: dict[str, Segment | KeyStanding] = {}
    partitions, waiting, windows, rows = [], Counter[str](), 0, 0
    shaped = manifest.layout.shape is not None
    keeps_missing = manifest.settings.get("missing") == "keep"
    for name, entries in sorted(report.partitions.items()):
        size = sum(map(len, entries.values()))
        progress = load(entries[PROGRESS], Progress) if PROGRESS in entries else Progress()
        windows += progress.expired_windows
        for key, segments in stored_segments(entries).items():
            if (head := load(entries[segments[-1][1]], Segment)).stored:
                heads[key] = head
        for key, pieces in stored_pieces(entries).items():
            heads[key] = standing = load(pieces[STANDING], KeyStanding)
            waiting[key], rows = standing.waiting, rows + standing.rows
        for prefix in (ROWS, POINTS):
            values = Waiting(1)
            Journal(values, prefix, entries)
            for key, queue in values.queues.items():
                # What is not finite holds the place of a value that was rejected.
                held = queue.values()
                is_read = ~np.isinf(held) if keeps_missing else np.isfinite(held)
                waiting[key] += 8 * int(is_read.sum()) // record_bytes
        read = name.startswith(INPUT)
        partitions.append(
            {
                "partition": name,
                "offset": (progress.position or {}).get("offset"),
                "lag": report.lag.get(name),
                "records": progress.records if read else None,
                "rejected": progress.rejected if read or shaped else None,
                "bytes": size,
            }
        )
    keys = [
        {
            "key": key if key or manifest.settings.get("key") else None,
            "sequence": heads[key].sequence if key in heads else 0,
            "stored": heads[key].stored if key in heads else 0,
            "waiting": waiting[key],
        }
        for key in sorted({*heads, *waiting})
    ]
    windows += sum(head.sequence for head in heads.values())
    return {
        "format": REPORT_FORMAT,
        "settings": manifest.settings,
        "columns": list(manifest.layout.columns),
        "daemons": report.members,
        "lag": sum(report.lag.values()),
        "records": sum(each["records"] or 0 for each in partitions),
        "fused": rows if shaped else windows * manifest.settings.get("window", 0) * per_row,
        "waiting": waiting.total(),
        "rejected": sum(each["rejected"] or 0 for each in partitions),
        "partitions": partitions,
        "keys": keys,
    }
