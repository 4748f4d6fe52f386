"""A schema registry on loopback."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, path = self.server, self.path.partition("?")[0]
        server.asked.append(path)
        if server.trouble == "hang up":
            return
        status, answer = 200, server.answers.get(path)
        if server.trouble:
            status, answer = server.trouble, "<html>"
        elif self.headers["Authorization"] != server.authorization:
            status, answer = 401, {"error_code": 401}
        elif answer is None or len(server.asked) <= server.lag:
            status, answer = 404, {"error_code": 40403}
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def log_message(self, *arguments):
        pass


@contextmanager
def serving(answers, tls=None):
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.asked, server.trouble, server.authorization = [], None, None
        server.lag = 0  # so many requests are told that there is no such schema
        server.answers = dict(answers)
        server.url = f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.shutdown()
