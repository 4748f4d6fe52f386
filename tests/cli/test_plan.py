import json
import sys

import pytest

from rfm_stream import SettingsError
from rfm_stream.cli.plan.command import plan


def test_a_pipe_gets_json(capsys):
    plan(outliers=0.495, window=6000, store=5)
    printed = json.loads(capsys.readouterr().out)
    assert round(printed["breakdown"], 4) == 0.0772
    assert printed["shift_seconds"] is None
    assert printed["suggested"]["breakdown"] < 1e-9


def test_a_terminal_gets_a_table_with_the_suggestion_beside_the_choice(capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    plan(task="clusters", outliers=0.2, window=500, store=10)
    printed = capsys.readouterr().out
    for words in ("Yours", "Suggested", "500 ms", "store too small", "raise --trim"):
        assert words in printed


def test_an_option_of_another_task_is_refused():
    with pytest.raises(SettingsError, match="--task clusters"):
        plan(clusters=4)
