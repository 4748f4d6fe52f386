"""The Dockerfile without a container engine: python -m tests.deploy.rehearse_image [PYTHON]

Runs its commands in an empty folder, takes away the right to write there, and then runs every task
and format, which must compile nothing. It installs and compiles everything, so it takes minutes.
Under root it runs them as the image's user, who must be able to read PYTHON.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.deploy.support import DEPLOY, copy_build_context
from tests.support.kafka import Kafka
from tools.broker import Broker

_USER = 65532


def build(folder, python):
    text = (DEPLOY / "docker/Dockerfile").read_text().replace("\\\n", "")
    home, context = folder / "opt", copy_build_context(folder / "src")
    (folder / "python").symlink_to(python)
    for command in re.findall(r"^RUN (.*)", text, re.MULTILINE):
        # pip keeps its settings, since they may name a mirror.
        kept = {k: v for k, v in os.environ.items() if k.startswith(("PIP_", "SSL_", "HOME"))}
        subprocess.run(
            ["sh", "-c", command.replace("/opt/rfm-stream", str(home))],
            cwd=context,
            env=kept | {"PATH": f"{folder}:{os.defpath}"},
            check=True,
        )
    return home


def runs(scratch, kafka):
    for task in ("series", "scatter", "location", "curves", "clusters"):
        yield f"demo --task {task} --seconds 0"
    for suffix in ("csv", "jsonl", "msgpack"):
        yield f"simulate --keys 3 --rows 200000 --to {scratch}/rows.{suffix}"
        yield f"run {scratch}/rows.{suffix} --key sensor --to {scratch}/result --outliers /dev/null"
    yield f"score {scratch}/rows.csv --key sensor --model {scratch}/result --to /dev/null"
    for options in ("--estimator mest --fusion deepest", "--task location", "--target x1"):
        yield f"run {scratch}/rows.csv {options}"
    yield f"run {scratch}/rows.csv --task curves --estimator trimmed --window 100"
    yield f"run {scratch}/rows.csv --task curves --columns x1 --curve-length 500 --window 50"
    yield f"simulate telemetry --to {scratch}/metrics.jsonl"
    yield f"watch {scratch}/metrics.jsonl --report {scratch}/report.html"
    yield f"simulate telemetry --to {kafka.url('metrics')}"
    yield f"watch {kafka.url('metrics')} --job metrics --until-end --http 0"
    for form in ("json", "msgpack"):
        topic = kafka.url(form)
        yield f"simulate --keys 3 --rows 20000 --format {form} --to {topic}"
        yield f"run {topic} --key @key --job {form} --until-end --outliers /dev/null --http 0"


def main(python):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        home, scratch = build(folder, python), folder / "tmp"
        scratch.mkdir()
        scratch.chmod(0o777)
        subprocess.run(["du", "-sh", home / "kernels", home], check=True)
        subprocess.run(["chmod", "-R", "a-w", home], check=True)
        user = {"user": _USER, "group": _USER, "extra_groups": []} if os.geteuid() == 0 else {}
        broker = Broker(folder / "broker")
        broker.start()
        failures = 0
        try:
            for arguments in runs(scratch, Kafka(broker.servers)):
                done = subprocess.run(
                    [home / "bin/entrypoint", *arguments.split()],
                    cwd="/",
                    env={"PATH": os.defpath, "HOME": "/", "TMPDIR": str(scratch)},
                    capture_output=True,
                    text=True,
                    **user,
                )
                failed = bool(done.returncode or "compil" in done.stderr)
                failures += failed
                print("FAILED" if failed else "ok", arguments, done.stderr * failed, flush=True)
        finally:
            broker.stop(kill=True)
            subprocess.run(["chmod", "-R", "u+w", home], check=True)
    return failures


if __name__ == "__main__":
    sys.exit(main(sys.argv[1] if len(sys.argv) > 1 else os.path.realpath(sys.executable)))
