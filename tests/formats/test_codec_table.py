"""A format is one module and one line."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rfm_stream
from rfm_stream.errors import InputError
from rfm_stream.formats.options import Layout
from tests.formats.helpers import decode
from tests.support.cli import rfm

PACKAGE = Path(rfm_stream.__file__).parent


def test_the_format_of_the_docs_works_from_the_command_line(tmp_path):
    section = (PACKAGE.parent / "docs/extending.md").read_text().partition("## A format")[2]
    module, line = re.findall(r"```python\n(.*?)```", section, re.DOTALL)[:2]
    formats = shutil.copytree(PACKAGE, tmp_path / "rfm_stream") / "formats"
    (formats / "codecs/arrows.py").write_text(module)
    table = formats / "codec_table.py"
    table.write_text(table.read_text().replace("FORMATS = {\n", "FORMATS = {\n" + line))
    there = {"cwd": tmp_path, "env": os.environ}

    rfm("simulate", "--rows", 200, "--to", "rows.arrows", **there)
    assert (tmp_path / "rows.arrows").read_text().startswith("x1->")
    rows = rfm("simulate", "--rows", 200, **there).stdout
    run = "run", "--task", "location", "--window", 50
    expected = json.loads(rfm(*run, "-", stdin=rows, **there).stdout)
    found = json.loads(rfm(*run, "rows.arrows", **there).stdout)
    assert found["location"] == expected["location"]

    script = (
        "from rfm_stream.blocks import Messages\n"
        "from rfm_stream.cli.options import resolve\n"
        "from rfm_stream.formats.messages import choose_layout\n"
        "for flags in ({}, {'format': 'arrows'}):\n"
        "    reading = resolve(flags | {'source': '-'}).reading\n"
        "    layout = choose_layout(Messages.of([(0, b'a->1 b->2', None)]), reading)\n"
        "    print(reading.format, layout.format, *layout.columns)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True, **there)
    assert printed == "auto arrows a b\narrows arrows a b\n"


def test_a_format_that_is_not_listed_is_not_read_as_json():
    with pytest.raises(InputError, match="'yaml', which is not known"):
        decode([b'{"a": 1}'], layout=Layout(columns=("a",), format="yaml"))
