"""The shared HTTP client behind a proxy and a private authority, all on loopback."""

import base64
import logging
import os
import select
import socket
import ssl
import subprocess
import sys
import traceback
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Event, Thread

import pytest
import requests
import trustme

from rfm_stream.http_client import HttpClient, NoReply
from tools.broker import free_port


class Handler(BaseHTTPRequestHandler):
    """Answers a GET with the server's `answer`, and as a proxy opens tunnels."""

    def do_GET(self):
        self.server.requests.append((self.path, self.headers))
        self.server.awake.wait()
        self.wfile.write(self.server.answer)

    def do_CONNECT(self):
        self.server.requests.append((self.path, self.headers))
        port = int(self.path.rpartition(":")[2])
        with socket.create_connection(("127.0.0.1", port)) as target:
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n")
            other_end = {target: self.connection, self.connection: target}
            while True:
                ready = select.select(list(other_end), [], [])[0][0]
                data = ready.recv(65536)
                if not data:
                    return
                other_end[ready].sendall(data)


@contextmanager
def serving(certificate=None, answer=b"HTTP/1.0 200 OK\r\n\r\nhello"):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if certificate:
            tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            certificate.configure_cert(tls)
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.address = f"127.0.0.1:{server.server_port}"
        server.url = f"{'https' if certificate else 'http'}://{server.address}"
        server.answer = answer
        server.requests = []
        server.awake = Event()
        server.awake.set()
        server.handle_error = lambda *_: None  # a client may hang up
        Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.awake.set()
            server.shutdown()


@pytest.fixture(autouse=True)
def _no_proxies(monkeypatch):
    for name in list(os.environ):
        if name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)


@pytest.fixture
def authority(tmp_path):
    authority = trustme.CA()
    authority.file = str(tmp_path / "ca.pem")
    authority.cert_pem.write_to_path(authority.file)
    return authority


def get(url, trust=None, headers=None, timeout=30):
    return HttpClient(timeout, 100, trust).request("GET", url, headers or {})


def test_a_private_authority_is_trusted_by_ssl_cert_file(authority, monkeypatch):
    with serving(authority.issue_cert("127.0.0.1")) as server:
        with pytest.raises(NoReply) as caught:
            get(server.url)
        assert "issuer" in caught.value.distrust

        monkeypatch.setenv("SSL_CERT_FILE", authority.file)
        monkeypatch.setenv("REQUESTS_CA_BUNDLE", "missing.pem")
        assert get(server.url) == (200, b"hello")


def test_a_private_authority_is_trusted_by_ssl_cert_dir(authority, monkeypatch, tmp_path):
    subprocess.run(["openssl", "rehash", tmp_path], check=True)
    monkeypatch.setenv("SSL_CERT_DIR", str(tmp_path))
    with serving(authority.issue_cert("127.0.0.1")) as server:
        assert get(server.url).status == 200


def test_the_callers_authorities_are_the_only_ones(authority):
    trust = ssl.create_default_context(cafile=authority.file)
    with serving(authority.issue_cert("127.0.0.1")) as server:
        assert get(server.url, trust).status == 200
    assert len(trust.get_ca_certs()) == 1

    with serving(authority.issue_cert("other.test")) as server, pytest.raises(NoReply) as caught:
        get(server.url, trust)
    assert "mismatch" in caught.value.distrust


def test_a_certificate_may_name_its_host_by_its_common_name_alone(authority, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", authority.file)
    with serving(authority.issue_cert("me@example.org", common_name="localhost")) as server:
        assert get(f"https://localhost:{server.server_port}").status == 200


def test_http_goes_through_its_proxy_unless_exempt(monkeypatch):
    with serving() as proxy, serving() as server:
        monkeypatch.setenv("http_proxy", f"http://me:p%40ss@{proxy.address}")
        get(f"{server.url}/a")
        ((path, headers),) = proxy.requests
        assert path == f"{server.url}/a"
        assert headers["Proxy-Authorization"] == f"Basic {base64.b64encode(b'me:p@ss').decode()}"

        for exempt in ("127.0.0.1", server.address, "*"):
            monkeypatch.setenv("no_proxy", exempt)
            get(server.url)
        assert (len(proxy.requests), len(server.requests)) == (1, 3)


@pytest.mark.parametrize("scheme", ["http://", "https://", ""])
def test_https_is_tunnelled_and_still_checked(authority, monkeypatch, scheme):
    trust = ssl.create_default_context(cafile=authority.file)
    with serving() as proxy, serving(authority.issue_cert("127.0.0.1")) as server:
        monkeypatch.setenv("https_proxy", f"{scheme}me:pass@{proxy.address}")
        assert get(server.url, trust, {"Authorization": "Bearer s3cr"}) == (200, b"hello")
        with pytest.raises(NoReply) as caught:
            get(server.url)
        assert caught.value.distrust

    path, headers = proxy.requests[0]
    assert path == server.address and "Proxy-Authorization" in headers
    assert "s3cr" not in str(headers)


def test_netrc_and_all_proxy_are_ignored(monkeypatch, tmp_path):
    (tmp_path / "netrc").write_text("default login other password other\n")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("all_proxy", f"socks5://127.0.0.1:{free_port()}")
    with serving() as server:
        get(server.url)
        get(server.url, headers={"Authorization": "Bearer ours"})
    assert [headers["Authorization"] for _, headers in server.requests] == [None, "Bearer ours"]


def test_a_redirect_is_not_followed_and_a_long_answer_is_cut():
    answer = b"HTTP/1.0 307 Moved\r\nLocation: /elsewhere\r\n\r\n" + b"x" * 1000
    with serving(answer=answer) as server:
        assert get(server.url) == (307, b"x" * 100)
    assert len(server.requests) == 1


def failure_of(url, **options):
    with pytest.raises(NoReply) as caught:
        get(url + "/s3cr?token=s3cr", **options)
    shown = traceback.format_exception(type(caught.value), caught.value, None)
    assert "s3cr" not in "".join(shown)
    return caught.value


def test_no_failure_or_log_line_quotes_the_url(caplog, monkeypatch):
    caplog.set_level(logging.DEBUG)
    nobody = f"127.0.0.1:{free_port()}"
    assert isinstance(failure_of(f"http://{nobody}").cause, ConnectionRefusedError)

    with serving(answer=b"about /s3cr\r\n") as server:
        assert str(failure_of(server.url)) == "BadStatusLine"
        server.answer = b"HTTP/1.0 200 OK\r\nno header\r\n\r\n"
        assert get(server.url + "/s3cr").status == 200
        requests.get(server.url + "/anothers", timeout=30)

        server.awake.clear()
        assert isinstance(failure_of(server.url, timeout=0.05).cause, TimeoutError)

        monkeypatch.setenv("http_proxy", f"http://me:s3cr@{nobody}")
        assert isinstance(failure_of(server.url).cause, ConnectionRefusedError)
        monkeypatch.setenv("http_proxy", "http://me:s3cr@127.0.0.1:port")
        failure_of(server.url)
    assert "s3cr" not in caplog.text and "/anothers" in caplog.text


def test_only_a_request_loads_the_library():
    script = (
        "import sys\n"
        "import rfm_connectors.kafka.config.clients\n"
        "import rfm_stream.engine.output.notifying\n"
        "import rfm_stream.formats.codecs.payloads\n"
        "print('requests' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
