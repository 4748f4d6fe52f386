"""Jobs of samples, and of rows with empty cells, go on from what version 2 stored."""

from pathlib import Path

import msgpack
import pytest

from rfm_stream.cli.score.saved import read_models
from rfm_stream.engine.samples import relay
from rfm_stream.engine.state import stored
from tests.shaping.sample_tools import START
from tests.stored.record_version_2 import ALL, CASES, RELAYED, write_input
from tests.stored.test_samples import unpacked

VERSION = Path(__file__).parent / "v2"


def go_on(case, daemons, folder):
    (command, *flags), state = CASES[case], unpacked(VERSION / f"{case}.state.gz", folder)
    return daemons.run(command, write_input(VERSION, folder, ALL), *flags, "--state", state)


@pytest.mark.parametrize("case", ["shaped", "missing"])
def test_a_store_goes_on_and_its_saved_results_open(case, daemons, tmp_path):
    models, (command, *flags) = (
        read_models(unpacked(VERSION / f"{case}.json.gz", tmp_path)),
        CASES[case],
    )
    continued = go_on(case, daemons, tmp_path).results
    afresh = daemons.run(command, tmp_path / "plant.jsonl", *flags).results
    assert [each["key"] for each in continued] == [*models] == ["kiln-0", "kiln-1"]
    for result, wanted in zip(continued, afresh, strict=True):
        assert result["sequence"] == wanted["sequence"] > models[result["key"]].sequence
        assert result["location"] == pytest.approx(wanted["location"], abs=0.1)


def test_relayed_samples_open():
    (message,) = msgpack.unpackb((VERSION / "samples.msgpack").read_bytes())
    relayed = stored.load(message, stored.Relayed)
    found = [
        (time / 1e6 - START, each.key, each.names[code], value)
        for each in map(relay.unpack, relayed.keys)
        for time, code, value in zip(each.times, each.codes, each.values, strict=True)
    ]
    assert (found, relayed.mark.partition, relayed.mark.inputs) == (RELAYED, 3, 6)
