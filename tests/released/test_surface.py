"""Programs that were written against a release keep working."""

import json
import re
import shutil
from itertools import filterfalse
from pathlib import Path

import pytest

from tests.released.surface import promised, surface
from tests.support.cli import rfm

HERE = Path(__file__).parent
# The manual of 0.1.0 said that the connectors' protocols might change, and two words in them did.
RENAMED = re.compile(r"rfm_stream\.engine\.protocols\..*\b(tenure|parcels?)\b")


@pytest.mark.parametrize(
    "part", ["name", "command", "setting", "message", "sample-message", "http", "watch-http"]
)
def test_nothing_released_has_gone(part, daemons, tmp_path):
    lines = promised(part)
    assert lines
    gone = sorted(filterfalse(RENAMED.match, lines - set(surface(daemons, tmp_path)[part])))
    assert not gone, "\n".join(gone)


def test_the_variables_that_name_no_option(daemons, tmp_path, monkeypatch):
    (tmp_path / "rows.csv").write_text("a\n" + "".join(f"{n}\n" for n in range(40)))
    (tmp_path / "job.toml").write_text('task = "location"\n')
    monkeypatch.setenv("RFM_SOURCE", str(tmp_path / "rows.csv"))
    monkeypatch.setenv("RFM_CONFIG", str(tmp_path / "job.toml"))
    monkeypatch.setenv("RFM_WINDOW", "20")
    (result,) = daemons.run("run").results
    assert (result["task"], result["sequence"]) == ("location", 2)


def test_the_connector_of_the_released_manual(tmp_path):
    shutil.copy(HERE / "noise.py.txt", tmp_path / "noise.py")
    installed = tmp_path / "noise-1.dist-info"
    installed.mkdir()
    (installed / "METADATA").write_text("Name: noise\nVersion: 1\n")
    (installed / "entry_points.txt").write_text(
        "[rfm_stream.connectors]\nnoise = noise:NoiseConnector\n"
    )
    for count in (1500, 25_000):
        done = rfm("run", f"noise://{count}", "--state", "state", cwd=tmp_path)
    assert json.loads(done.stdout)["records"] == 25_000
    assert "23,500 records read" in done.stderr
