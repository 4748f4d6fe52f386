import socket
import threading
import time
from contextlib import ExitStack
from urllib.parse import quote

import numpy as np
import pytest

from rfm_stream import Result, RfmError, SettingsError
from rfm_stream.monitor import listener
from rfm_stream.monitor.listener import MOST_CONNECTIONS
from tests.monitor.support import AWKWARD, fused, monitoring, normal_rows
from tests.support.cli import error_of, wait_for, write_csv


def test_a_bare_port_is_loopback_and_is_free_again_afterwards():
    with monitoring() as first:
        assert first.address[0] == "127.0.0.1"
        assert first.get("/healthz") == (200, "ok\n")
    with monitoring(f"localhost:{first.address[1]}") as second:
        assert second.address == first.address


@pytest.mark.parametrize(
    "address", ["x", ":80", "host:", "65536", "-1", "http://a:1", "::1:80", "٣"]
)
def test_a_malformed_address_is_refused(address):
    with pytest.raises(SettingsError, match="PORT or HOST:PORT"), monitoring(address):
        pass


def test_a_taken_port_is_an_error_at_the_start(monitor, tmp_path):
    port = monitor.address[1]
    with pytest.raises(RfmError, match=f"port {port} .* is taken"), monitoring(str(port)):
        pass
    rows = write_csv(tmp_path / "rows.csv", normal_rows())
    assert "is taken" in error_of("run", rows, "--http", port, code=1)


def test_results_are_listed_by_key_and_can_be_read_back(monitor):
    assert monitor.json("/results") == []
    for key in ("b", "a"):
        monitor.show(key, fused())
    results = monitor.json("/results")
    assert [each["key"] for each in results] == ["a", "b"]
    assert Result.from_dict(results[0]) == Result(fused() | {"key": "a"})


@pytest.mark.parametrize("key", AWKWARD)
def test_one_result_by_its_key(monitor, key):
    paths = f"/results/{quote(key, safe='')}", f"/results?key={quote(key, safe='')}"
    monitor.show(key, fused())
    assert [monitor.json(path)["key"] for path in paths] == [key, key]
    monitor.cache.forget(key)
    assert [monitor.get(path)[0] for path in paths] == [404, 404]


@pytest.mark.parametrize("path", ["/x", "/page/../server.py", "/results/%ff", "/page/data?key=x"])
def test_anything_else_is_not_found(monitor, path):
    assert monitor.get(path)[0] == 404


def test_it_only_reads(monitor):
    assert monitor.get("/results", "DELETE")[0] == 501
    assert monitor.get("/metrics", "HEAD") == (200, "")


@pytest.mark.parametrize(
    ("change", "ages", "alive", "cause"),
    [
        ({"phase": "waiting for data"}, {}, 200, "ok"),
        ({"phase": "restoring"}, {}, 200, "restoring"),
        ({"outages": {"kafka": "cut off from a:1"}}, {"beat": 50}, 200, "cut off from a:1"),
        ({}, {"beat": 130}, 503, "the loop has not come round"),
        ({}, {"committing_since": 5}, 200, "ok"),
        ({}, {"committing_since": 600}, 200, "a checkpoint has waited"),
    ],
)
def test_health_and_readiness(monitor, change, ages, alive, cause):
    vars(monitor.status).update(
        change, **{name: time.monotonic() - age for name, age in ages.items()}
    )
    code, body = monitor.get("/readyz")
    assert body.startswith(cause)
    assert (monitor.get("/healthz")[0], code) == (alive, 200 if cause == "ok" else 503)
    assert monitor.samples("rfm_ready")[0].value == (cause == "ok")


def test_stalled_clients_neither_pile_up_nor_lock_a_probe_out(monitor):
    before = threading.active_count()
    with ExitStack() as stack:
        for _ in range(3 * MOST_CONNECTIONS):
            stack.enter_context(socket.create_connection(monitor.address)).sendall(b"GET /met")
        assert monitor.get("/healthz")[0] == 200
        wait_for(lambda: threading.active_count() <= before + MOST_CONNECTIONS, 5)


def test_a_silent_client_is_dropped(monitor, monkeypatch):
    monkeypatch.setattr(listener._Handler, "timeout", 0.05)
    with socket.create_connection(monitor.address, timeout=30) as client:
        assert client.recv(1) == b""


def test_a_client_that_stops_reading_holds_nothing_up(monitor):
    fields = fused() | {"padding": "x" * 100_000}
    for key in range(500):
        monitor.show(str(key), fields)
    with socket.create_connection(monitor.address) as client:
        client.sendall(b"GET /results HTTP/1.1\r\n\r\n")
        assert client.recv(12) == b"HTTP/1.0 200"
        monitor.show("late", fields)
        assert monitor.json("/results/late")["key"] == "late"


def test_malformed_requests_are_refused_quietly(monitor, caplog, capfd):
    random = np.random.default_rng(0)
    requests = [b"\r\n", b"GET\r\n\r\n", b"GET / HTTP/9\r\n\r\n", b"GET /" + b"a" * 70_000]
    requests += [b"GET / HTTP/1.1\r\n" + b"a: b\r\n" * 200, *(random.bytes(200) for _ in range(20))]
    for request in requests:
        with socket.create_connection(monitor.address, timeout=30) as client:
            client.sendall(request)
            client.shutdown(socket.SHUT_WR)
            assert b" 200 " not in client.recv(20)
    assert monitor.get("/healthz")[0] == 200
    assert not [each for each in caplog.records if each.levelname != "INFO"]
    assert capfd.readouterr().err == ""


def test_reading_while_keys_come_and_go(monitor):
    fields, rows, done = fused(), normal_rows(), threading.Event()

    def churn():
        for turn in range(10**9):
            monitor.show(str(turn % 50), fields | {"shift": {"since": 1, "columns": []}}, rows)
            monitor.cache.forget(str(turn * 7 % 50))
            if done.wait(0 if turn % 20 else 1e-4):
                return

    thread = threading.Thread(target=churn)
    thread.start()
    try:
        codes = {monitor.get(path)[0] for path in ["/metrics", "/results", "/page/data"] * 30}
    finally:
        done.set()
        thread.join()
    assert codes == {200}
