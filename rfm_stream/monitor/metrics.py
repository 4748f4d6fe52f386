"""Every metric, read from the status and the cache at the moment of a scrape.

The engine counts nothing for our sake, and a series goes as soon as its partition or key does.
However many keys and columns there are, only `--metric-keys` keys and `MOST_VALUES` values of each
are exported.
"""

import heapq
import platform
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from typing import NamedTuple

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from rfm_stream import reasons
from rfm_stream.arrays import Floats
from rfm_stream.engine import intake
from rfm_stream.engine.status import Status
from rfm_stream.monitor import health
from rfm_stream.monitor.cache import Fields, ResultCache, centre_of, deviations_of, names_of
from rfm_stream.monitor.recorder import Recorder
from rfm_stream.monitor.watch_view import FILTERS
from rfm_stream.settings import Settings
from rfm_stream.shaping import ticks
from rfm_stream.version import __version__

MOST_VALUES = 50
REASONS = tuple(dict.fromkeys([*reasons.REASONS, *intake.REASONS, *ticks.REASONS]))

Labels = tuple[str, ...]  # their values
Series = Mapping[Labels, float]
MetricValues = dict[str, float | Series]  # by the name of the metric


class MetricHelp(NamedTuple):
    help: str
    labels: tuple[str, ...] = ()


# A name that ends in _total is a counter, and any other a gauge. Users' alerts depend on them all.
METRICS = {
    # Work, counted when its checkpoint is committed.
    "rfm_records_total": MetricHelp("Records read, rejected ones among them."),
    "rfm_records_rejected_total": MetricHelp("Records that gave no row.", ("reason",)),
    "rfm_tombstones_total": MetricHelp("Messages with no value, which are skipped."),
    "rfm_records_skipped_total": MetricHelp("Records left out by --where, or that hold no metric."),
    "rfm_samples_total": MetricHelp("Samples that reached their key."),
    "rfm_rows_total": MetricHelp("Rows made of those samples."),
    "rfm_windows_total": MetricHelp("Windows fused."),
    "rfm_windows_outlying_total": MetricHelp("Windows judged outlying when they were fused."),
    "rfm_records_scored_total": MetricHelp("Rows scored for --outliers."),
    "rfm_changes_total": MetricHelp("Lasting changes of a baseline that were found."),
    "rfm_outliers_total": MetricHelp("Scored rows that were beyond the threshold."),
    "rfm_results_total": MetricHelp("Results computed and committed."),
    "rfm_keys_expired_total": MetricHelp("Keys forgotten after --key-expiry."),
    "rfm_last_result_timestamp_seconds": MetricHelp("Unix time of the last result, or 0."),
    # The source.
    "rfm_consumer_lag": MetricHelp(
        "Offsets not yet committed, or for a run without state not yet read.",
        ("topic", "partition"),
    ),
    "rfm_offsets_read_total": MetricHelp("Offsets read, in the unit of the lag."),
    "rfm_rebalances_total": MetricHelp("Assignments received from the consumer group."),
    "rfm_gaps_total": MetricHelp("Times that records were deleted before they were read."),
    "rfm_lost_offsets_total": MetricHelp("Offsets passed over in those gaps."),
    # The loop.
    "rfm_ready": MetricHelp("1 if /readyz succeeds."),
    "rfm_loop_age_seconds": MetricHelp("Time since the loop last came round."),
    "rfm_stage_seconds_total": MetricHelp("Time in each stage, over all threads.", ("stage",)),
    "rfm_checkpoints_total": MetricHelp("Checkpoints committed."),
    "rfm_checkpoints_failed_total": MetricHelp("Checkpoints lost, whose work was done again."),
    "rfm_checkpoint_pending_seconds": MetricHelp("Age of the commit under way, or 0."),
    # What is held, and the room for it.
    "rfm_pool_windows": MetricHelp("Windows with the workers."),
    "rfm_pool_capacity_windows": MetricHelp("Windows with the workers at which reading pauses."),
    "rfm_store_windows": MetricHelp("Windows in the stores of all keys."),
    "rfm_store_capacity_windows": MetricHelp("Windows that those stores hold when full."),
    "rfm_waiting_rows": MetricHelp("Rows that wait for a full window."),
    "rfm_waiting_values": MetricHelp("Values that wait for a full curve."),
    "rfm_waiting_samples": MetricHelp("Samples in ticks that have not closed."),
    "rfm_keys": MetricHelp("Keys held."),
    "rfm_losing_keys": MetricHelp("Keys whose samples come, and are mostly not used."),
    "rfm_key_lost_ratio": MetricHelp("Share of its samples that one loses.", ("key", "reason")),
    "rfm_keys_limit": MetricHelp("The value of --max-keys."),
    "rfm_held_bytes": MetricHelp("Memory of waiting rows and stores."),
    "rfm_held_limit_bytes": MetricHelp("The value of --max-memory."),
    # Incidents, of `watch`. Those with the highest scores have series of their own.
    "rfm_incidents_total": MetricHelp("Incidents that opened.", ("kind",)),
    "rfm_open_incidents": MetricHelp("Incidents that are open."),
    "rfm_incident_score": MetricHelp("Peak score of an open incident.", ("key", "kind")),
    "rfm_situations_total": MetricHelp("Situations that opened."),
    "rfm_open_situations": MetricHelp("Situations that are open. One daemon of a job has them."),
    "rfm_groups": MetricHelp("Groups of keys that do the same job."),
    "rfm_learning_keys": MetricHelp("Keys that have too few rows to raise an incident."),
    "rfm_newest_row_timestamp_seconds": MetricHelp("Event time of the newest row of any key."),
    # Notifications, by the kind, host and port of each --notify.
    "rfm_notifications_total": MetricHelp("Notifications that were taken.", ("receiver",)),
    "rfm_notifications_failed_total": MetricHelp("Requests that failed.", ("receiver",)),
    "rfm_waiting_notifications": MetricHelp("Incidents with news not yet taken.", ("receiver",)),
    "rfm_past_incidents_total": MetricHelp("Incidents of a backlog, which notified nobody."),
    # Shifts. Keys in a shift have places of their own, so that an alert can name them.
    "rfm_shifts_total": MetricHelp("Shifts that began, or that this daemon took over."),
    "rfm_shifted_keys": MetricHelp("Keys whose latest result reports a shift."),
    "rfm_shift_windows": MetricHelp("Windows since the key's shift began, or 0.", ("key",)),
    # The latest result of each exported key. `centre` numbers the clusters, since many sites
    # keep the label `cluster` for their machines.
    "rfm_fused_location": MetricHelp(
        "Location, mean curve or centre.", ("key", "column", "centre")
    ),
    "rfm_fused_deviation": MetricHelp("Standard deviation of a column.", ("key", "column")),
    "rfm_fused_weight_ratio": MetricHelp("Share of the rows in a cluster.", ("key", "centre")),
    "rfm_fused_threshold": MetricHelp("Distance beyond which a row is an outlier.", ("key",)),
    "rfm_fused_used_ratio": MetricHelp("Share of the stored windows that was fused.", ("key",)),
    "rfm_fused_complete_ratio": MetricHelp("Share of a column's cells present.", ("key", "column")),
    "rfm_newest_trimmed_ratio": MetricHelp("Share of the newest window's rows trimmed.", ("key",)),
    # The program. Prometheus keeps the label `job` for itself.
    "rfm_build_info": MetricHelp("Always 1.", ("version", "python", "task", "rfm_job")),
}


def registry(
    settings: Settings, status: Status, cache: ResultCache, recorder: Recorder | None
) -> CollectorRegistry:
    """Return the collectors of /metrics. Only `watch` has a recorder."""

    def read() -> MetricValues:
        if recorder:
            by_key = _incident_values(recorder, settings.metric_keys)
        else:
            by_key = _result_values(cache, settings.metric_keys)
        return {**_daemon_values(settings, status, cache), **by_key}

    collectors = CollectorRegistry()
    collectors.register(_Collector(read))
    ProcessCollector(registry=collectors)
    return collectors


class _Collector(Collector):
    def __init__(self, read: Callable[[], MetricValues]) -> None:
        self._read = read

    def collect(self) -> Iterator[Metric]:
        values = self._read()
        for name, metric in METRICS.items():
            family_type = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = family_type(name, metric.help, labels=metric.labels)
            series = values.get(name, {})
            if not isinstance(series, Mapping):
                series = {(): series}
            for labels, value in series.items():
                family.add_metric(labels, value)
            yield family


def _daemon_values(settings: Settings, status: Status, cache: ResultCache) -> MetricValues:
    totals = status.totals
    receivers = status.deliveries.items()
    build = (__version__, platform.python_version(), settings.task.task, settings.job or "")
    # Dicts that the engine may add to meanwhile are copied first.
    rejected = dict.fromkeys(REASONS, 0) | dict(totals.rejected)
    lags: Series = {
        (topic, str(partition)): lag for (topic, partition), lag in dict(status.lag).items()
    }
    stages: Series = {(stage,): seconds for stage, seconds in status.stage_seconds.items()}

    return {
        "rfm_records_total": totals.records,
        "rfm_records_rejected_total": {(reason,): count for reason, count in rejected.items()},
        "rfm_tombstones_total": totals.tombstones,
        "rfm_windows_total": totals.windows,
        "rfm_windows_outlying_total": totals.outlying_windows,
        "rfm_records_scored_total": totals.scored,
        "rfm_changes_total": totals.changes,
        "rfm_outliers_total": totals.outliers,
        "rfm_results_total": totals.results,
        "rfm_keys_expired_total": totals.expired_keys,
        "rfm_last_result_timestamp_seconds": status.last_result_time or 0,
        "rfm_consumer_lag": lags,
        "rfm_offsets_read_total": status.offsets_read,
        "rfm_rebalances_total": status.rebalances,
        "rfm_gaps_total": status.gaps,
        "rfm_lost_offsets_total": status.lost_offsets,
        "rfm_ready": health.why_not_ready(status) is None,
        "rfm_loop_age_seconds": max(time.monotonic() - status.beat, 0),
        "rfm_stage_seconds_total": stages,
        "rfm_checkpoints_total": status.checkpoints,
        "rfm_checkpoints_failed_total": status.failed_checkpoints,
        "rfm_checkpoint_pending_seconds": health.commit_seconds(status),
        "rfm_pool_windows": status.pool_windows,
        "rfm_pool_capacity_windows": status.pool_capacity,
        "rfm_store_windows": status.stored_windows,
        "rfm_store_capacity_windows": status.store_capacity,
        "rfm_waiting_rows": status.waiting_rows,
        "rfm_waiting_values": status.waiting_values,
        "rfm_keys": status.keys,
        "rfm_losing_keys": len(status.losses),
        "rfm_key_lost_ratio": {
            (key, loss.reason): loss.share
            for key, loss in status.worst_losses(settings.metric_keys)
        },
        "rfm_keys_limit": settings.max_keys,
        "rfm_held_bytes": status.held_bytes,
        "rfm_held_limit_bytes": settings.max_memory * 2**20,
        "rfm_shifts_total": cache.shifts,
        "rfm_shifted_keys": len(cache.shifted),
        "rfm_build_info": {build: 1},
        "rfm_records_skipped_total": totals.skipped,
        "rfm_samples_total": totals.samples,
        "rfm_rows_total": totals.rows,
        "rfm_waiting_samples": status.open_samples,
        "rfm_incidents_total": {(kind,): totals.incidents[kind] for kind in FILTERS["kind"]},
        "rfm_open_incidents": status.open_incidents,
        "rfm_situations_total": totals.situations,
        "rfm_open_situations": status.open_situations,
        "rfm_groups": status.groups,
        "rfm_learning_keys": status.learning_keys,
        "rfm_notifications_total": {(name,): counts.sent for name, counts in receivers},
        "rfm_notifications_failed_total": {(name,): counts.failures for name, counts in receivers},
        "rfm_waiting_notifications": {(name,): counts.waiting for name, counts in receivers},
        "rfm_past_incidents_total": status.past_incidents,
    }


def _incident_values(recorder: Recorder, most: int) -> MetricValues:
    with recorder.lock:
        still_open = recorder.open_incidents()
        newest = max((record.last or 0 for record in recorder.keys.values()), default=0)

    worst = heapq.nlargest(most, still_open, key=lambda incident: incident.peak)
    scores: Series = {(incident.key, incident.message["kind"]): incident.peak for incident in worst}
    return {"rfm_incident_score": scores, "rfm_newest_row_timestamp_seconds": newest / 1e6}


def _result_values(cache: ResultCache, most: int) -> MetricValues:
    """The first `most` keys export their results, and as many shifted ones their shifts."""
    values: dict[str, dict[Labels, float]] = {"rfm_shift_windows": {}}
    exported = set(cache.first_keys(most))
    for key in sorted({*exported, *cache.first_shifted(most)}):
        fields = cache.latest.get(key)
        if fields is None:
            continue  # it has expired meanwhile

        shift = fields.get("shift")
        shifted_windows = fields["sequence"] - shift["since"] + 1 if shift else 0
        values["rfm_shift_windows"][(key,)] = shifted_windows
        if key not in exported:
            continue
        for name, series in _series_of_result(fields).items():
            for labels, value in islice(series, MOST_VALUES):
                values.setdefault(name, {})[(key, *labels)] = float(value)
    return dict(values)


def _series_of_result(fields: Fields) -> dict[str, Iterable[tuple[Labels, float]]]:
    """Return each metric's values with their labels, but for the key."""
    names = names_of(fields)
    by_column = [(name,) for name in names]
    series: dict[str, Iterable[tuple[Labels, float]]] = {
        "rfm_fused_threshold": [((), fields["threshold"])],
        "rfm_fused_used_ratio": [((), fields["used"] / max(fields["stored"], 1))],
        "rfm_newest_trimmed_ratio": [((), fields["newest"]["trimmed"])],
    }

    if "centres" in fields:
        by_cluster = [(str(cluster),) for cluster in range(len(fields["centres"]))]
        series["rfm_fused_location"] = _centre_values(names, fields["centres"])
        series["rfm_fused_weight_ratio"] = zip(by_cluster, fields["weights"], strict=True)
    else:
        without_cluster = [(name, "") for name in names]
        series["rfm_fused_location"] = zip(without_cluster, centre_of(fields), strict=True)
        series["rfm_fused_deviation"] = zip(by_column, deviations_of(fields), strict=True)

    if "completeness" in fields:
        series["rfm_fused_complete_ratio"] = zip(by_column, fields["completeness"], strict=True)
    return series


def _centre_values(names: list[str], centres: Floats) -> Iterator[tuple[Labels, float]]:
    """Go column by column, so that every cluster keeps some of its values under the cap."""
    for column, name in enumerate(names):
        for cluster, centre in enumerate(centres):
            yield (name, str(cluster)), centre[column]
