"""A pod's minute as the records that each producer would send of it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from rfm_stream.cli.simulate.fleet import COLUMNS, Fleet, Pod
from rfm_stream.cli.simulate.streams import Due
from rfm_stream.cli.simulate.telemetry import stamp
from rfm_stream.cli.simulate.writer import Rows

_LABELS = "service", "zone", "node", "version"
_RESOURCE = "service.name", "cloud.availability_zone", "k8s.node.name", "service.version"


class Rendering(NamedTuple):
    """The fields of a producer's records, and the records of one pod at one time."""

    fields: Sequence[str]
    records: Callable[[int, Pod, list[float]], Rows]


def _labels(pod: Pod) -> tuple[str, ...]:
    return pod.service, pod.zone, pod.node, pod.version


def _table(time: int, pod: Pod, values: list[float]) -> Rows:
    return [[stamp(time), pod.name, *_labels(pod), *values]]


def _telegraf(time: int, pod: Pod, values: list[float]) -> Rows:
    tags = dict(zip(_LABELS, _labels(pod), strict=True), host=pod.name)
    return [[dict(zip(COLUMNS, values, strict=True)), "app", tags, time]]


def _prometheus(time: int, pod: Pod, values: list[float]) -> Rows:
    labels = dict(zip(_LABELS, _labels(pod), strict=True), instance=pod.name, job="pods")
    return [
        [stamp(time), str(value), name, {"__name__": name, **labels}]
        for name, value in zip(COLUMNS, values, strict=True)
    ]


def _otlp(time: int, pod: Pod, values: list[float]) -> Rows:
    texts = [*zip(_RESOURCE, _labels(pod), strict=True), ("k8s.pod.name", pod.name)]
    attributes = [{"key": name, "value": {"stringValue": text}} for name, text in texts]
    metrics: list[dict[str, Any]] = []
    for name, value in zip(COLUMNS, values, strict=True):
        points = {"dataPoints": [{"timeUnixNano": f"{time}000000000", "asDouble": value}]}
        if name.endswith("_total"):
            counted = {"aggregationTemporality": 2, "isMonotonic": True}
            metrics.append({"name": name, "sum": points | counted})
        else:
            metrics.append({"name": name, "gauge": points})
    return [[[{"resource": {"attributes": attributes}, "scopeMetrics": [{"metrics": metrics}]}]]]


RENDERINGS = {
    "table": Rendering(("time", "pod", *_LABELS, *COLUMNS), _table),
    "telegraf": Rendering(("fields", "name", "tags", "timestamp"), _telegraf),
    "prometheus": Rendering(("timestamp", "value", "name", "labels"), _prometheus),
    "otlp": Rendering(("resourceMetrics",), _otlp),
}


def of_fleet(model: Fleet, rendering: Rendering, *, follow: bool = False) -> Iterator[Due]:
    """Yield each minute's records, up to the model's end unless they `follow` the clock."""
    for times, pods, is_up, values in model.each_hour():
        for time, are_up, of_pods in zip(times.tolist(), is_up, values, strict=True):
            if time > model.end and not follow:
                return
            rows = []
            for number in are_up.nonzero()[0].tolist():
                rows += rendering.records(time, pods[number], of_pods[number].tolist())
            yield Due(rows, time if time > model.end else 0.0)
