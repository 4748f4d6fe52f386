"""Notes that tell a user why the outliers are not what they expect, and what to do."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Floats, Ints
from rfm_stream.scoring.base import Scorer


def listed(names: Sequence[str]) -> str:
    """For a note, which stays one short line however many columns there are."""
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return ", ".join(names[:8]) + more


def flood_level(sensitivity: float) -> float:
    """The share of flagged rows from which there are far too many."""
    return min(max(tuning.FLOOD_TIMES * sensitivity, tuning.FLOOD_SHARE), (1 + sensitivity) / 2)


def flood_text(share: float, sensitivity: float, causes: Floats, names: Sequence[str]) -> str:
    """`causes` are the columns' summed shares in the distances of the flagged rows."""
    order = (-causes).argsort(kind="stable")[:3].tolist()
    named = [names[j] for j in order if causes[j] >= tuning.FLOOD_CAUSE * causes[order[0]]]
    return (
        f"about {share:.0%} of the rows are flagged, window after window, where --sensitivity "
        f"promises {100 * sensitivity:g}% of clean ones; most of all for {listed(named)}. If these "
        "rows are normal: leave such columns out with --columns, name their error codes with "
        "--missing-values, part the rows with --key, or use `rfm-stream watch` for time series"
    )


@lru_cache(maxsize=256)
def looked_at(stored: int) -> Ints:
    """The windows that a note looks at: an even spread, and then the newest ones."""
    recent = min(stored, tuning.FLOOD_RUN)
    older = min(stored - recent, tuning.NOTE_WINDOWS - recent)
    spread = np.arange(older) * (stored - recent) // max(older, 1)
    return np.concatenate([spread, np.arange(stored - recent, stored)])


def flood_notes(
    samples: Floats, scorer: Scorer, threshold: float, sensitivity: float, names: Sequence[str]
) -> list[str]:
    """`samples` is (windows, rows, columns), of the windows that are `looked_at`."""
    if len(samples) < tuning.FLOOD_WINDOWS:
        return []
    rows = samples.reshape(-1, samples.shape[2])
    flagged = (scorer.measure(rows).distance > threshold).reshape(samples.shape[:2])
    level = flood_level(sensitivity)
    if np.count_nonzero(flagged) < tuning.FLOOD_WINDOWS * level * samples.shape[1]:
        return []  # as nearly always, and at little cost
    flooded = flagged.sum(axis=1) >= level * samples.shape[1]
    if np.count_nonzero(flooded) < max(tuning.FLOOD_WINDOWS, tuning.FLOOD_PART * len(flooded)):
        if not flooded[-tuning.FLOOD_RUN :].all():
            return []
        flagged = flagged[-tuning.FLOOD_RUN :]
    if (share := np.count_nonzero(flagged) / flagged.size) < level:
        return []
    causes = scorer.shares(rows[-flagged.size :].compress(flagged.ravel(), axis=0)).sum(axis=0)
    return [flood_text(share, sensitivity, causes, names)]


def lag_notes(
    arrivals: list[tuple[Scorer, Floats]],
    threshold: float,
    sensitivity: float,
    names: Sequence[str],
) -> list[str]:
    """The same for the samples of some windows, each with the scorer of the windows before it."""
    if not arrivals:
        return []
    flagged = [scorer.measure(rows).distance > threshold for scorer, rows in arrivals]
    shares, level = np.array([each.mean() for each in flagged]), flood_level(sensitivity)
    if np.count_nonzero(shares >= level) < tuning.FLOOD_WINDOWS or shares.mean() < level:
        return []
    pairs = zip(arrivals, flagged, strict=True)
    causes = np.vstack([scorer.shares(rows[own]) for (scorer, rows), own in pairs]).sum(axis=0)
    text = flood_text(shares.mean(), sensitivity, causes, names)
    return [f"the result lags behind a drift, so as they arrive, {text}"]


def sentinel_notes(rows: Floats, flat: Ints, names: Sequence[str]) -> list[str]:
    """For those of the `flat` columns whose one value lies far from all their other values."""
    found: dict[float, list[str]] = {}
    for j in flat[: tuning.SENTINEL_COLUMNS].tolist():
        values = np.sort(rows[~np.isnan(rows[:, j]), j])
        if not len(values):
            continue
        common = values.item(len(values) // 2)
        others = values[values != common] / 2  # halves, so that their differences are floats
        if len(np.unique(others)) < tuning.SENTINEL_OTHERS or 3 * len(others) > 2 * len(values):
            continue
        gap, quarter = np.abs(others - common / 2).min(), len(others) // 4
        width = others[-quarter - 1] - others[quarter]
        if gap > max(tuning.SENTINEL_GAP * width, 2 * np.diff(np.unique(others)).min()):
            found.setdefault(common, []).append(names[j])
    return [
        f"the baseline is {value:.15g}, far from all other values, in {listed(columns)}: if it "
        f"means no reading, use --missing keep --missing-values={value:.15g}"
        for value, columns in list(found.items())[:3]
    ]
