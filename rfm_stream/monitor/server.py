"""The routes of `--http`. All of them only read."""

import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.resources import files
from threading import Lock, Thread

from prometheus_client import generate_latest

from rfm_stream.engine.status import Status
from rfm_stream.formats.output.encoding import encode
from rfm_stream.monitor import health, metrics, watch_view
from rfm_stream.monitor.cache import ResultCache
from rfm_stream.monitor.listener import Answer, Listener
from rfm_stream.monitor.recorder import RecordedIncident, Recorder
from rfm_stream.monitor.view import DaemonView, ResultView
from rfm_stream.settings import Settings

log = logging.getLogger(__name__)

_JSON = "application/json"
_METRICS = "text/plain; version=0.0.4; charset=utf-8"
_PAGE_KINDS = {"css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_PLOTS, _PLOT_POINTS = 12, 800  # of one key
_POLL_SECONDS = 0.25


@contextmanager
def serve(settings: Settings, status: Status) -> Iterator[str]:
    """Watch the engine, and answer on `settings.http` until the block ends. Gives the URL."""
    routes = _Routes(settings, status)
    with Listener(settings.http or "0", routes.answer, routes.daemon.sample_counters) as listener:
        status.observe(routes.cache)
        if routes.recorder:
            status.observe(routes.recorder)
        Thread(target=listener.serve_forever, args=(_POLL_SECONDS,), daemon=True).start()
        log.info("the live page and /metrics are at %s", listener.url)
        try:
            yield listener.url
        finally:
            listener.shutdown()
            status.observer = None


class _Routes:
    def __init__(self, settings: Settings, status: Status) -> None:
        self.cache = ResultCache()
        self.daemon = DaemonView(settings, status)
        self.recorder = None
        if settings.task.task == "series":
            self.recorder = Recorder(settings.min_score, rank=_newest_or_open)
        self._results = ResultView(settings, status, self.cache)
        self._status = status
        self._page = _read_page("watch.html" if self.recorder else "index.html")
        self._registry = metrics.registry(settings, status, self.cache, self.recorder)
        # However many clients ask, one thread at a time competes with the engine for the GIL.
        self._turn = Lock()

    def answer(self, path: str, query: Mapping[str, str]) -> Answer:
        if path == "/healthz":
            return _verdict(health.why_stuck(self._status))
        if path == "/readyz":
            return _verdict(health.why_not_ready(self._status))
        if path in self._page:
            return self._page[path]
        with self._turn:
            if self.recorder and (answer := self._of_incidents(self.recorder, path, query)):
                return answer
            if path == "/page/data":
                extract = self.daemon.extract() | self._results.extract(query)
                return _json(extract, found="key" not in query or extract["stream"] is not None)
            if path == "/metrics":
                return Answer(generate_latest(self._registry), _METRICS)
            if path in ("/results", "/results/"):
                return self._result(query["key"]) if "key" in query else Answer(self._all(), _JSON)
            if path.startswith("/results/"):
                return self._result(path.removeprefix("/results/"))
        routes = f"/, /metrics, /results, {'/incidents, ' * bool(self.recorder)}/healthz or /readyz"
        return Answer(f"not found: try {routes}\n".encode(), code=404)

    def _of_incidents(
        self, recorder: Recorder, path: str, query: Mapping[str, str]
    ) -> Answer | None:
        part = query.get("find", "")
        if path in ("/incidents", "/incidents/"):
            for name, known in watch_view.FILTERS.items():
                if known and query.get(name, known[0]) not in known:
                    return Answer(f"{name} is {' or '.join(known)}\n".encode(), code=400)
            return _json(watch_view.messages(recorder, query))
        if path == "/page/data":
            return _json(self.daemon.extract() | watch_view.timeline(recorder, part))
        if path == "/page/incident":
            detail = watch_view.incident_detail(recorder, query.get("id", ""))
        elif path == "/page/key":
            detail = watch_view.key_detail(
                recorder,
                query.get("key", ""),
                points=_PLOT_POINTS,
                most_columns=_PLOTS,
                containing=part,
                newest_only=bool(query.get("newest")),
            )
        else:
            return None
        return _json({"detail": detail}, found=detail is not None)

    def _result(self, key: str) -> Answer:
        if (fields := self.cache.latest.get(key)) is None:
            return Answer(b"this daemon holds no result for that key\n", code=404)
        return _json(fields)

    def _all(self) -> Iterator[bytes]:
        """One array, sent a result at a time so that it is never whole in memory."""
        yield b"["
        separator = b"\n"
        for key in sorted(self.cache.latest):
            with self._turn:
                answer = self._result(key)
            if isinstance(answer.body, bytes) and answer.code == 200:
                yield separator + answer.body[:-1]
                separator = b",\n"
        yield b"\n]\n"


def _newest_or_open(incident: RecordedIncident) -> float:
    return math.inf if incident.closed is None else incident.closed


def _json(document: object, *, found: bool = True) -> Answer:
    return Answer(encode([document], "json").data, _JSON, 200 if found else 404)


def _read_page(home: str) -> dict[str, Answer]:
    """Read once, so no request names a file, and an upgrade cannot change the page under us."""
    folder = files(__package__).joinpath("page")
    views = folder.joinpath("views.html").read_bytes()
    html = folder.joinpath(home).read_bytes().replace(b"{{views}}", views)
    return {"/": Answer(html, "text/html; charset=utf-8")} | {
        f"/page/{file.name}": Answer(file.read_bytes(), f"{kind}; charset=utf-8")
        for file in folder.iterdir()
        if (kind := _PAGE_KINDS.get(file.name.rpartition(".")[2]))
    }


def _verdict(cause: str | None) -> Answer:
    if cause is None:
        return Answer(b"ok\n")
    return Answer(f"{cause}\n".encode(errors="replace"), code=503)
