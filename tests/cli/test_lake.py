"""A lake's folders give columns, and `score` carries fields to its verdicts."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support.cli import error_of, json_lines, results, rfm

WRITERS = {
    "parquet": lambda frame, file: frame.to_parquet(file, index=False),
    "csv": lambda frame, file: frame.to_csv(file, index=False),
    "jsonl": lambda frame, file: frame.to_json(file, orient="records", lines=True),
}
SITES = {"a": "a", "b%2Fc": "b/c"}  # as a folder spells each, and as it is


def write_lake(folder, suffix, rows=400):
    """Site a lies at 0 and the other at 10. Row 7 of each file is an outlier."""
    random = np.random.default_rng(0)
    for number, site in enumerate(SITES):
        for day in (1, 2):
            frame = pd.DataFrame(random.normal(10 * number, size=(rows, 2)), columns=["x", "y"])
            frame.loc[7, "x"] = 500
            frame["ref"] = [f"={number}.{day}.{row}" for row in range(rows)]
            frame["time"] = 1_790_000_000 + 60 * (np.arange(rows) + rows * day)
            file = folder / f"day={day}" / f"site={site}" / f"part.{suffix}"
            file.parent.mkdir(parents=True)
            WRITERS[suffix](frame, file)
    return folder


def summary(found):
    return [(each["key"], each["records"], round(each["location"][0])) for each in found]


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("rows", [400, 60_000])  # without the kernels, and with them
def test_a_folder_is_a_key(tmp_path, suffix, rows):
    lake = write_lake(tmp_path, suffix, rows)
    found = results(lake, "--key", "site", "--window", 200)
    assert summary(found) == [("a", 2 * rows, 0), ("b/c", 2 * rows, 10)]
    assert found[0]["columns"] == ["x", "y"]

    timed = results(lake, "--key", "site", "--time", "time", "--window", 200)
    assert summary(timed) == summary(found)


@pytest.mark.parametrize("suffix", WRITERS)
def test_other_options_name_folders_too(tmp_path, suffix):
    lake = write_lake(tmp_path, suffix)
    found = results(lake, "--key", "site,day", "--where", "site=b*", "--window", 200)
    assert summary(found) == [("b/c/1", 400, 10), ("b/c/2", 400, 10)]
    [found] = results(lake, "--columns", "day", "--where", "day=2", "--task", "location")
    assert found["location"] == [2]


def test_a_files_own_field_goes_before_its_folders(tmp_path):
    file = tmp_path / "site=folder" / "part.parquet"
    file.parent.mkdir()
    pd.DataFrame({"site": ["own", None] * 50, "x": np.arange(100.0) % 7}).to_parquet(file)
    assert {each["key"] for each in results(tmp_path, "--key", "site")} == {"own", "folder"}


@pytest.mark.parametrize("suffix", WRITERS)
def test_scores_carry_fields(tmp_path, suffix):
    lake = write_lake(tmp_path / "lake", suffix)
    rfm("run", lake, "--key", "site", "--window", 200, "--to", tmp_path / "model")
    job = "score", lake, "--key", "site", "--model", tmp_path / "model", "--carry", "ref,day,x"

    lines = json_lines(rfm(*job).stdout)
    assert lines[407]["outlier"]
    assert lines[407]["record"] == {"ref": "=1.1.7", "day": "1", "x": 500}

    rfm(*job, "--to", tmp_path / "scores.parquet")
    records = [line.pop("record") for line in lines]
    wanted = [line | record for line, record in zip(lines, records, strict=True)]
    assert pq.read_table(tmp_path / "scores.parquet").to_pylist() == wanted

    rfm(*job, "--to", tmp_path / "scores.csv")
    assert pd.read_csv(tmp_path / "scores.csv")["ref"][407] == "'=1.1.7"
    assert "did you mean 'ref'" in error_of(*job[:-1], "reff", code=2)


def test_carried_columns_keep_their_types_and_their_rows(tmp_path):
    x = np.random.default_rng(0).normal(size=1000)
    table = pa.table(
        {
            "x": pa.array(x, mask=np.arange(1000) % 50 == 3),
            "at": pa.array(np.arange(1000), pa.timestamp("ms", "UTC")),
            "row": [[str(number)] for number in range(1000)],
        }
    )
    pq.write_table(table, tmp_path / "rows.parquet")
    rfm("run", tmp_path / "rows.parquet", "--window", 200, "--to", tmp_path / "model")
    job = "score", tmp_path / "rows.parquet", "--model", tmp_path / "model", "--carry", "at,row"

    rfm(*job, "--to", tmp_path / "scores.parquet")
    scores = pq.read_table(tmp_path / "scores.parquet")
    assert scores["at"].equals(table.drop_null()["at"])
    assert scores["record.row"].to_pylist() == [[str(row - 1)] for row in scores["row"].to_pylist()]

    assert json_lines(rfm(*job).stdout)[3]["record"] == {
        "at": "1970-01-01T00:00:00.004000Z",
        "row": ["4"],
    }
    rfm(*job, "--to", tmp_path / "scores.csv")
    assert pd.read_csv(tmp_path / "scores.csv")["record.row"][3] == '["4"]'
