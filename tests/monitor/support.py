"""A real server, with results from the library in place of a running engine."""

import http.client
import json
from contextlib import contextmanager
from urllib.parse import urlsplit

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.accuracy.watch.series import Case
from rfm_stream import Fusion, Scatter
from rfm_stream.detection.detector import Detector, Options
from rfm_stream.engine.status import Status
from rfm_stream.monitor.server import serve
from rfm_stream.settings import Settings, TaskOptions

SERIES = TaskOptions(task="series")
START = 1_790_000_040  # 2026-09-21 14:14 UTC
AWKWARD = [
    '<img src=x onerror="document.title=1">',
    'a "b"\\\n} 1\nrfm_forged 1',
    "a/b?c=d&e#f%20+",
    " pömp 泵 ",
]


def normal_rows(width=3, count=600):
    return np.random.default_rng(0).normal(size=(count, width))


def fused(task=None, rows=None, window=100, **options):
    fusion = Fusion(task or Scatter(), window, workers=1, **options)
    fusion.update(normal_rows() if rows is None else rows)
    return fusion.result().fields


def spiked(rows=1300, at=(1000,), height=50, width=3):
    """A minute apart. For five rows from each of `at`, the second column is far out."""
    values = normal_rows(width, rows)
    for start in at:
        values[start : start + 5, 1] += height
    return values


def watched(observer, key, values, columns=None, step=10_000, min_score=1.0):
    """Show a real detector's work as the engine does, `step` rows at a time. Gives the messages."""
    detector, messages = Detector(Options(min_score=min_score)), []
    columns = tuple(columns or (f"x{number}" for number in range(1, values.shape[1] + 1)))
    times = (START + 60 * np.arange(len(values))) * 10**6
    for at in range(0, len(values), step):
        part = slice(at, at + step)
        rows = Case(times[part], values[part], 60 * 10**6, names=columns, key=key)
        [update] = detector.update([rows], traced=True)
        messages += update.incidents
        for message in update.incidents:
            observer.incident(message)
        observer.trace(key, update.trace)
    observer.result(key, detector.fields(key) | {"task": "series", "key": key or None}, 0)
    return messages


class Monitor:
    def __init__(self, url, status):
        self.url, self.status, self.cache = url, status, status.observer
        self.address = urlsplit(url).hostname, urlsplit(url).port

    def show(self, key, fields, rows=None, outlying=0):
        if rows is not None:
            self.cache.rows(key, rows)
        self.cache.result(key, {**fields, "key": key or None}, outlying)

    def get(self, path, method="GET"):
        connection = http.client.HTTPConnection(*self.address, timeout=60)
        try:
            connection.request(method, path)
            answer = connection.getresponse()
            return answer.status, answer.read().decode()
        finally:
            connection.close()

    def json(self, path):
        code, body = self.get(path)
        assert code == 200, body
        return json.loads(body)

    def samples(self, name=""):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return [each for family in families for each in family.samples if name in (each.name, "")]

    def by(self, name, label):
        return {each.labels[label]: each.value for each in self.samples(name)}


@contextmanager
def monitoring(http="0", **settings):
    status = Status(phase="running")
    with serve(Settings(http=http, **settings), status) as url:
        yield Monitor(url, status)
