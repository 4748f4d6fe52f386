"""python -m tools.broker [PORT]: a broker to try things on. Its data goes when it stops."""

import signal
import socket
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from tools.broker import Broker, missing_tools


def main() -> None:
    port = int(sys.argv[1]) if len(sys.argv) > 1 else 9092
    if missing := missing_tools():
        sys.exit(missing)
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        sys.exit(f"port {port} is taken: choose another, as in `make broker PORT=9192`")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print("Starting Kafka. The first time, Maven fetches about 70 MB.", flush=True)
    with tempfile.TemporaryDirectory(prefix="rfm-broker-") as folder, suppress(KeyboardInterrupt):
        broker = Broker(Path(folder), port)
        try:
            broker.start()
            print(f"Kafka is ready at kafka://{broker.servers}/. Ctrl-C stops it.", flush=True)
            broker.wait()
        finally:
            broker.stop(kill=True)


main()
