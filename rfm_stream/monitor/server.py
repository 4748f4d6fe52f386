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
from rfm_stream.monitor.result_view import ResultView
from rfm_stream.monitor.view import DaemonView
from rfm_stream.settings import Settings

log = logging.getLogger(__name__)

_JSON = "application/json"
_METRICS = "text/plain; version=0.0.4; charset=utf-8"
_CONTENT_TYPES = {"css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_PLOTS = 12  # of one key
_PLOT_POINTS = 800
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
    """Answers each path. Only `watch` has a recorder, and with it the routes of incidents."""

    def __init__(self, settings: Settings, status: Status) -> None:
        self.cache = ResultCache()
        self.daemon = DaemonView(settings, status)
        self.recorder = None
        if settings.watching:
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
            answer = self._about_incidents(self.recorder, path, query) if self.recorder else None
            if answer is None:
                answer = self._about_results(path, query)
        if answer is not None:
            return answer

        incidents = "/incidents, /situations, " if self.recorder else ""
        routes = f"/, /metrics, /results, {incidents}/healthz or /readyz"
        return Answer(f"not found: try {routes}\n".encode(), code=404)

    def _about_results(self, path: str, query: Mapping[str, str]) -> Answer | None:
        if path == "/page/data":
            extract = self.daemon.extract() | self._results.extract(query)
            return _json(extract, found="key" not in query or extract["stream"] is not None)
        if path == "/metrics":
            return Answer(generate_latest(self._registry), _METRICS)
        if path in ("/results", "/results/"):
            if "key" in query:
                return self._result(query["key"])
            return Answer(self._all_results(), _JSON)
        if path.startswith("/results/"):
            return self._result(path.removeprefix("/results/"))
        return None

    def _about_incidents(
        self, recorder: Recorder, path: str, query: Mapping[str, str]
    ) -> Answer | None:
        if path in ("/incidents", "/incidents/"):
            for name, choices in watch_view.FILTERS.items():
                if choices and name in query and query[name] not in choices:
                    return Answer(f"{name} is {' or '.join(choices)}\n".encode(), code=400)
            return _json(watch_view.messages(recorder, query))

        if path in ("/situations", "/situations/"):
            return _json(watch_view.situation_messages(recorder))

        search = query.get("find", "")
        if path == "/page/data":
            return _json(self.daemon.extract() | watch_view.timeline(recorder, search))
        if path == "/page/incident":
            detail = watch_view.incident_detail(recorder, query.get("id", ""))
        elif path == "/page/key":
            detail = watch_view.key_detail(
                recorder,
                query.get("key", ""),
                points=_PLOT_POINTS,
                most_columns=_PLOTS,
                containing=search,
                newest_only=bool(query.get("newest")),
            )
        else:
            return None
        return _json({"detail": detail}, found=detail is not None)

    def _result(self, key: str) -> Answer:
        fields = self.cache.latest.get(key)
        if fields is None:
            return Answer(b"this daemon holds no result for that key\n", code=404)
        return _json(fields)

    def _all_results(self) -> Iterator[bytes]:
        """Yield one array, a result at a time, so that it is never whole in memory."""
        yield b"["
        separator = b"\n"
        for key in sorted(self.cache.latest):
            with self._turn:
                fields = self.cache.latest.get(key)
                if fields is None:
                    continue  # it has expired meanwhile
                line = encode([fields], "json").data
            yield separator + line.removesuffix(b"\n")
            separator = b",\n"
        yield b"\n]\n"


def _newest_or_open(incident: RecordedIncident) -> float:
    return math.inf if incident.closed is None else incident.closed


def _json(document: object, *, found: bool = True) -> Answer:
    return Answer(encode([document], "json").data, _JSON, 200 if found else 404)


def _read_page(home: str) -> dict[str, Answer]:
    """Return the page's files by their paths.

    They are read once, so no request names a file, and an upgrade cannot change the page under us.
    """
    folder = files(__package__).joinpath("page")
    views = folder.joinpath("views.html").read_bytes()
    html = folder.joinpath(home).read_bytes().replace(b"{{views}}", views)

    answers = {"/": Answer(html, "text/html; charset=utf-8")}
    for file in folder.iterdir():
        _, _, suffix = file.name.rpartition(".")
        if suffix in _CONTENT_TYPES:
            content_type = f"{_CONTENT_TYPES[suffix]}; charset=utf-8"
            answers[f"/page/{file.name}"] = Answer(file.read_bytes(), content_type)
    return answers


def _verdict(cause: str | None) -> Answer:
    if cause is None:
        return Answer(b"ok\n")
    return Answer(f"{cause}\n".encode(errors="replace"), code=503)
