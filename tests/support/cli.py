"""Running the command line as a user does."""

import json
import os
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request
from tempfile import TemporaryFile

from tests.support.forked import Forked, fork_is_faithful
from tools.broker import free_port

COMMAND = [sys.executable, "-m", "rfm_stream"]
PATIENCE = 240  # a first run compiles
_FIRST_PAUSE = 0.02
_LONGEST_PAUSE = 0.25


def rfm(*arguments, code=0, stdin=None, **options):
    """Run to the end, and check the exit code.

    With `stdin`, or any option of `subprocess.run`, it runs in a new interpreter and not a fork.
    """
    arguments = list(map(str, arguments))
    if stdin is None and not options and fork_is_faithful():
        done = _run_forked(arguments)
    else:
        options = {"text": True, "capture_output": True, "timeout": PATIENCE} | options
        done = subprocess.run([*COMMAND, *arguments], input=stdin or "", **options)
    assert done.returncode == code, done.stderr
    assert "Traceback" not in str(done.stderr), done.stderr
    return done


def _run_forked(arguments):
    with TemporaryFile() as empty, TemporaryFile("w+") as output, TemporaryFile("w+") as log:
        process = Forked(arguments, [empty.fileno(), output.fileno(), log.fileno()])
        try:
            code = process.wait(PATIENCE)
        finally:
            process.kill()
        output.seek(0)
        log.seek(0)
        return subprocess.CompletedProcess(arguments, code, output.read(), log.read())


def results(*arguments, **options):
    return json_lines(rfm("run", *arguments, **options).stdout)


def error_of(*arguments, code, **options):
    """The one line that says what was wrong."""
    lines = rfm(*arguments, code=code, **options).stderr.splitlines()
    assert "error: " in lines[-1]
    return lines[-1]


def json_lines(text):
    return [json.loads(line) for line in text.split("\n")[:-1]]


def wait_for(condition, seconds=120, what=lambda: ""):
    """Ask less often as the wait goes on, since asking may take a core from what is awaited."""
    deadline = time.monotonic() + seconds
    pause = _FIRST_PAUSE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s in vain\n{what()}"
        time.sleep(pause)
        pause = min(1.2 * pause, _LONGEST_PAUSE)
    return value


def write_csv(path, rows, header=None):
    names = header or [f"x{number}" for number in range(1, len(rows[0]) + 1)]
    rows = rows.tolist() if hasattr(rows, "tolist") else rows
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in [names, *rows]))
    return path


class Daemon:
    """A running command. Its input is a pipe, and its output and log go to files."""

    def __init__(self, arguments, stem, http, stdout, forked, prepare):
        arguments = list(map(str, arguments))
        self.port = None
        if http:
            self.port = free_port()
            arguments += ["--http", str(self.port)]
        self._output = stem.with_suffix(".out")
        self._log = stem.with_suffix(".log")

        can_fork = forked and stdout is None and fork_is_faithful()
        with self._output.open("wb") as output, self._log.open("wb") as log:
            if can_fork or prepare:
                reader, writer = os.pipe()
                self.process = Forked(arguments, [reader, output.fileno(), log.fileno()], prepare)
                self.process.stdin = os.fdopen(writer, "wb")
                os.close(reader)
            else:
                streams = {"stdin": subprocess.PIPE, "stdout": stdout or output, "stderr": log}
                self.process = subprocess.Popen([*COMMAND, *arguments], **streams)

    @property
    def log(self):
        return self._log.read_text()

    @property
    def results(self):
        return json_lines(self._output.read_text())

    @property
    def printed(self):
        return self._output.stat().st_size

    def write(self, lines):
        """Send lines to its standard input, which stays open."""
        self.process.stdin.write("".join(f"{line}\n" for line in lines).encode())
        self.process.stdin.flush()

    def wait_for(self, condition, seconds=120):
        def alive_and_done():
            ended = self.process.poll() is not None
            value = condition()
            assert value or not ended, self.log
            return value

        return wait_for(alive_and_done, seconds, lambda: self.log)

    def get(self, path):
        """The status and the body, or (None, "") before it listens."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://127.0.0.1:{self.port}{path}", timeout=30) as answer:
                return answer.status, answer.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return None, ""

    def metric(self, name):
        """The sum over the series that begin so."""
        lines = self.get("/metrics")[1].splitlines()
        mine = (line for line in lines if line.startswith((f"{name} ", f"{name}{{")))
        return sum(float(line.rpartition(" ")[2]) for line in mine)

    def ended(self, code=0):
        assert self.process.wait(PATIENCE) == code, self.log
        assert "Traceback" not in self.log, self.log

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        self.ended()

    def kill(self):
        self.process.kill()
        self.process.wait()
        for stream in (self.process.stdin, self.process.stdout):
            if stream:
                stream.close()


class Daemons:
    """Starts daemons, and kills those that are left."""

    def __init__(self, folder):
        self._folder = folder
        self.started = []

    def start(self, *arguments, http=False, stdout=None, forked=True, prepare=None):
        """Without `forked` it gets a new interpreter, whose start and exit are then tested too."""
        stem = self._folder / f"daemon-{len(self.started)}"
        self.started.append(Daemon(arguments, stem, http, stdout, forked, prepare))
        return self.started[-1]

    def run(self, *arguments, code=0, prepare=None):
        """Run to the end, on an empty standard input, and check the exit code."""
        daemon = self.start(*arguments, prepare=prepare)
        daemon.process.stdin.close()
        daemon.ended(code)
        return daemon

    def error_of(self, *arguments, code):
        last = self.run(*arguments, code=code).log.splitlines()[-1]
        assert "error: " in last
        return last

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for daemon in self.started:
            daemon.kill()
