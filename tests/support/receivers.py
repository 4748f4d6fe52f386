"""Receivers of --notify on loopback: a webhook that records, and Debian's real Alertmanager."""

import json
import shutil
import subprocess
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Event, Thread

import pytest

from tests.support.cli import wait_for
from tools.broker import free_port


class Webhook(ThreadingHTTPServer):
    """`answer` gives the status for a body. Clear `awake` to make it hang."""

    def __init__(self, port=0, tls=None):
        super().__init__(("127.0.0.1", port), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"http{'s' * bool(tls)}://127.0.0.1:{self.server_port}"
        self.requests, self.taken = [], []
        self.answer = lambda body: 200
        self.awake = Event()
        self.awake.set()
        Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def states(self):
        return [(each["id"], each["state"]) for each in self.taken]

    def __exit__(self, *_):
        self.awake.set()
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.requests.append((self.path, self.headers))
        self.server.awake.wait()
        code = self.server.answer(body)
        if code < 300:
            self.server.taken.append(body)
        self.send_response(code, f"about {self.path}")  # as servers do that quote the request
        self.send_header("Location", self.path)
        self.end_headers()

    def log_message(self, *_):
        pass


class Alertmanager:
    """Pages `pager`, a Webhook, at once, or else as `route` says."""

    def __init__(self, folder, pager, route=None):
        self._program = shutil.which("prometheus-alertmanager") or pytest.skip(
            "Alertmanager is missing: apt-get install prometheus-alertmanager"
        )
        self._folder, self._process = folder, None
        self.address = f"127.0.0.1:{free_port()}"
        self.url = f"alertmanager+http://{self.address}"
        route = route or {"group_by": ["..."], "group_wait": "0s", "group_interval": "1s"}
        receiver = {"name": "pager", "webhook_configs": [{"url": pager.url}]}
        config = {"route": route | {"receiver": "pager"}, "receivers": [receiver]}
        (folder / "alertmanager.yml").write_text(json.dumps(config))

    def start(self):
        options = f"--web.listen-address={self.address}", "--cluster.listen-address="
        command = [self._program, "--config.file=alertmanager.yml", "--storage.path=am", *options]
        with (self._folder / "alertmanager.log").open("a") as log:
            self._process = subprocess.Popen(command, cwd=self._folder, stderr=log)
        wait_for(lambda: self.alerts() is not None)

    def alerts(self):
        """Those that fire, or None while it does not answer."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://{self.address}/api/v2/alerts", timeout=30) as answer:
                return json.load(answer)
        except OSError:
            return None

    def stop(self):
        if self._process:
            self._process.kill()
            self._process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
