"""A folder or a glob as one source."""

import gzip

import numpy as np
import pandas as pd
import pytest

from rfm_connectors.files import FileConnector
from rfm_stream.engine.protocols import Ended, Rows
from rfm_stream.engine.status import Status
from rfm_stream.errors import InputError
from rfm_stream.formats.options import Reading
from rfm_stream.settings import Settings
from rfm_stream.shaping.options import Shaping
from tests.support.cli import results


def drain(address, layout=None, position=None, **settings):
    """The layout, the blocks and the last position."""
    settings = Settings(source=str(address), **settings)
    source, blocks = FileConnector(settings, Status()).source(str(address)), []
    try:
        while (chosen := source.choose_layout(layout)) is None:
            pass
        source.seek("input/0", position)
        events = []
        while not any(isinstance(each, Ended) for each in events):
            events = source.poll(1, paused=False)
            for event in (each for each in events if isinstance(each, Rows)):
                blocks.append(event.block)
                position = event.position
    finally:
        source.close()
    return chosen, blocks, position


def rows_of(blocks):
    return [row for block in blocks for row in block.rows.tolist()]


def test_a_folder_is_read_in_order_without_what_is_no_data(tmp_path):
    (tmp_path / "part-0.csv").write_text("a,b\n")
    (tmp_path / "part-2.csv").write_text("a,b\n1,2\n3,x\n")
    (tmp_path / "part-3.csv").touch()
    (tmp_path / "part-10.csv.gz").write_bytes(gzip.compress(b"B;A\n6;5\nx;7\n"))
    (tmp_path / "sub").mkdir()
    pd.DataFrame({"a": [7], "b": [8], "c": [0]}).to_parquet(tmp_path / "sub/last.parquet")
    for name in ("_SUCCESS", ".part-2.csv.crc", "README.md", "_old.csv", "outliers.jsonl"):
        (tmp_path / name).write_text("a,b\n0,0\n")
    _, blocks, _ = drain(tmp_path, outliers=str(tmp_path / "outliers.jsonl"))
    assert rows_of(blocks) == [[1, 2], [5, 6], [7, 8]]
    assert [at for block in blocks for at in block.positions] == [2, 5, 7]
    second = [each for block in blocks for each in block.rejections][1]
    assert second.position == 6 and "part-10.csv.gz, line 3: 'B' holds 'x'" in second.detail
    assert rows_of(drain(tmp_path / "**/*.parquet")[1]) == [[7, 8, 0]]


def test_what_cannot_be_read_is_named(tmp_path):
    with pytest.raises(InputError, match="holds no CSV"):
        drain(tmp_path)
    with pytest.raises(InputError, match=r"\*\.csv matches no file"):
        drain(tmp_path / "*.csv")
    (tmp_path / "[1].csv").write_text("a,b\n1,2\n")
    (tmp_path / "other.csv").write_text("a,c\n1,2\n")
    assert rows_of(drain(tmp_path / "[1].csv")[1]) == [[1, 2]]
    with pytest.raises(InputError, match=r"other\.csv: the job reads 'a', 'b'"):
        drain(tmp_path)


def test_a_state_reads_only_what_is_new(tmp_path, monkeypatch):
    monkeypatch.setattr("rfm_connectors.files.history.REMEMBERED_FILES", 2)
    for name in "1234":
        (tmp_path / f"{name}.csv").write_text(f"a\n{min(name, '3')}\n")
    layout, blocks, position = drain(tmp_path, state="state.db")
    assert rows_of(blocks) == [[1], [2], [3], [3]]
    (tmp_path / "1.csv").rename(tmp_path / "7.csv")
    (tmp_path / "2.csv").write_text("a\n2\n5\n")
    (tmp_path / "5.csv").write_text("a\n6\n")
    _, blocks, position = drain(tmp_path, layout, position, state="state.db")
    assert rows_of(blocks) == [[5], [6]]
    assert rows_of(drain(tmp_path, layout, position, state="state.db")[1]) == []


@pytest.mark.parametrize("has_time", [True, False])
def test_samples_go_on_from_file_to_file(tmp_path, has_time):
    def write(name, steps):
        lines = (f"{1790000040 + 60 * at}," * has_time + f"{at % 3}.5,{at % 2}.5\n" for at in steps)
        (tmp_path / name).write_text("time," * has_time + "a,b\n" + "".join(lines))

    options = {"reading": Reading(shaping=Shaping(infer=True)), "state": "state.db"}
    write("1.csv", range(20))
    write("2.csv", range(20, 30))
    layout, first, position = drain(tmp_path, **options)
    write("2.csv", range(20, 35))
    _, second, _ = drain(tmp_path, layout, position, **options)
    assert sum(block.records for block in second) == 5
    times = np.concatenate([block.times for block in first + second])
    assert len(times) == 70 and len(set(times)) == 35 and (np.diff(times) >= 0).all()


def test_parts_give_the_result_of_their_whole(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(900, 2)), columns=["a", "b"])
    frame.to_csv(tmp_path / "whole.csv", index=False)
    (folder := tmp_path / "parts").mkdir()
    options = "--task", "location", "--window", 100
    for at, ends in enumerate([(0, 250), (250, 430), (430, 900)]):
        frame[slice(*ends)].to_parquet(folder / f"{at}.parquet", index=False)
        if at:
            parts = results(folder, *options, "--state", folder / "state.db")[-1]
    whole = results(tmp_path / "whole.csv", *options)[-1]
    assert (parts["location"], parts["records"]) == (whole["location"], 900)
