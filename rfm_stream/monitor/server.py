"""The routes of `--http`. All of them only read."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.resources import files
from threading import Lock, Thread

from prometheus_client import generate_latest

from rfm_stream.engine.status import Status
from rfm_stream.formats.output.encoding import encode
from rfm_stream.monitor import health, metrics
from rfm_stream.monitor.cache import ResultCache
from rfm_stream.monitor.listener import Answer, Listener
from rfm_stream.monitor.view import View
from rfm_stream.settings import Settings

log = logging.getLogger(__name__)

_JSON = "application/json"
_METRICS = "text/plain; version=0.0.4; charset=utf-8"
_PAGE_KINDS = {
    "html": "text/html",
    "css": "text/css",
    "js": "text/javascript",
    "svg": "image/svg+xml",
}
_POLL_SECONDS = 0.25


@contextmanager
def serve(settings: Settings, status: Status) -> Iterator[str]:
    """Watch the engine, and answer on `settings.http` until the block ends. Gives the URL."""
    routes = _Routes(settings, status)
    with Listener(settings.http or "0", routes.answer, routes.view.sample_counters) as listener:
        status.observer = routes.cache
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
        self.view = View(settings, status, self.cache)
        self._status = status
        self._page = _read_page()
        self._registry = metrics.registry(settings, status, self.cache)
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
            if path == "/page/data":
                extract = self.view.extract(query)
                unknown = "key" in query and extract["stream"] is None
                return Answer(encode([extract], "json").data, _JSON, 404 if unknown else 200)
            if path == "/metrics":
                return Answer(generate_latest(self._registry), _METRICS)
            if path in ("/results", "/results/"):
                return self._result(query["key"]) if "key" in query else Answer(self._all(), _JSON)
            if path.startswith("/results/"):
                return self._result(path.removeprefix("/results/"))
        return Answer(b"not found: try /, /metrics, /results, /healthz or /readyz\n", code=404)

    def _result(self, key: str) -> Answer:
        if (fields := self.cache.latest.get(key)) is None:
            return Answer(b"this daemon holds no result for that key\n", code=404)
        return Answer(encode([fields], "json").data, _JSON)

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


def _read_page() -> dict[str, Answer]:
    """Read once, so no request names a file, and an upgrade cannot change the page under us."""
    page = {
        f"/page/{file.name}": Answer(file.read_bytes(), f"{kind}; charset=utf-8")
        for file in files(__package__).joinpath("page").iterdir()
        if (kind := _PAGE_KINDS.get(file.name.rpartition(".")[2]))
    }
    page["/"] = page.pop("/page/index.html")
    return page


def _verdict(cause: str | None) -> Answer:
    if cause is None:
        return Answer(b"ok\n")
    return Answer(f"{cause}\n".encode(errors="replace"), code=503)
