"""Installed away from the checkout, it runs.

The new environment borrows this one's dependencies, but not its copy of rfm-stream.
"""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.support.cli import write_csv
from tests.support.data import expected, numbers, rows_of

ROOT = Path(__file__).parent.parent
PACKAGED = ("pyproject.toml", "README.md", "LICENSE", "rfm_stream", "connectors")


def call(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def wheel(source, folder):
    call(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder / "dist", source)
    return next((folder / "dist").glob("*.whl"))


def git_url(source, _folder):
    if not shutil.which("git"):
        pytest.skip("needs git: apt-get install git")
    git = "git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org"
    for step in (["init"], ["add", "."], ["commit", "-m", "Copy"]):
        call(*git, *step)
    return f"git+file://{source}"


@pytest.mark.parametrize("origin", [wheel, git_url])
def test_it_runs(origin, tmp_path):
    source, home = tmp_path / "source", tmp_path / "environment"
    source.mkdir()
    for name in PACKAGED:
        copy = shutil.copytree if (ROOT / name).is_dir() else shutil.copy
        copy(ROOT / name, source / name)
    call(sys.executable, "-m", "venv", "--without-pip", home)
    (next(home.glob("lib/*/site-packages")) / "borrowed.pth").write_text(
        sysconfig.get_path("purelib")
    )
    install = "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--ignore-installed"
    call(home / "bin/python", *install, origin(source, tmp_path), cwd=tmp_path)
    shutil.rmtree(source)
    rows = rows_of(count=2000)
    file = write_csv(tmp_path / "rows.csv", rows)
    # The other variables stay, since some choose the BLAS kernels and so the last bits.
    environment = os.environ | {"PYTHONPATH": ""}
    command = home / "bin/rfm-stream", "run", file, "--state", "state"
    output = call(*command, cwd=tmp_path, env=environment)
    assert numbers(json.loads(output)) == expected(rows, 1000)
    where = (
        "import rfm_stream, rfm_connectors; print(*rfm_stream.__path__, *rfm_connectors.__path__)"
    )
    for package in map(Path, call(home / "bin/python", "-I", "-c", where).split()):
        assert package.is_relative_to(home)
        assert (package / "py.typed").exists()
    assert list(home.glob("lib/*/site-packages/rfm_stream/monitor/**/*.html"))
