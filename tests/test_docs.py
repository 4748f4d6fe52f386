"""The docs' commands and code run, their links lead somewhere, and they name every option."""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import rfm_stream
from rfm_stream.cli.options import OPTIONS
from tests.support.cli import PATIENCE, rfm
from tests.support.forked import write_stand_in

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PATH = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
# What needs a container engine, root, a person or a long time.
NOT_RUN = re.compile(
    r"^(make|docker|kubectl|useradd|python -m)|demo|compile|kafka://", re.MULTILINE
)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def shell(script, folder, path):
    options = {"cwd": folder, "env": os.environ | {"PATH": path}, "timeout": PATIENCE}
    return subprocess.run(["bash", "-ec", script], capture_output=True, text=True, **options)


def runnable(page):
    return [script for script in blocks(page, "sh") if not NOT_RUN.search(script)]


def named(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


@named([page for page in PAGES if runnable(page) and page.stem != "tutorial"])
def test_commands(page, tmp_path):
    """The README's run on the installed program itself, and the others on forks of it."""
    path = PATH
    if page != ROOT / "README.md":
        path = f"{write_stand_in(tmp_path / '.bin')}:{PATH}"
    for script in runnable(page):
        done = shell(script, tmp_path, path)
        assert done.returncode == 0, done.stderr


@named([page for page in PAGES if blocks(page, "python")])
def test_code(page):
    whole = [block for block in blocks(page, "python") if not block.startswith(" ")]  # no fragment
    done = subprocess.run([sys.executable, "-c", "\n".join(whole)], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


def test_the_example_connector(tmp_path):
    page = ROOT / "docs/extending.md"
    (tmp_path / "noise.py").write_text(blocks(page, "python")[0])
    ((group, points),) = tomllib.loads(blocks(page, "toml")[0])["project"]["entry-points"].items()
    installed = tmp_path / "noise-1.dist-info"
    installed.mkdir()
    (installed / "METADATA").write_text("Name: noise\nVersion: 1\n")
    (installed / "entry_points.txt").write_text(f"[{group}]\nnoise = {points['noise']}\n")
    for count in (1500, 25_000):
        done = rfm("run", f"noise://{count}", "--state", "state", cwd=tmp_path)
    assert json.loads(done.stdout)["records"] == 25_000
    assert "23,500 records read" in done.stderr


@named(PAGES)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings
            ]


def test_every_option_is_documented():
    settings = (ROOT / "docs/settings.md").read_text()
    assert [each.flag for each in OPTIONS.values() if f"`{each.flag}`" not in settings] == []


def test_every_public_name_is_in_the_reference():
    listed = set(re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE))
    assert {f"rfm_stream.{name}" for name in rfm_stream.__all__} <= listed
