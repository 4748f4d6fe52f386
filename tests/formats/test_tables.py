"""Workbooks, and files of typed columns as samples."""

import io
import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rfm_stream.errors import InputError, SettingsError
from tests.formats.helpers import read, samples_of

START = datetime(2026, 9, 21, 14, 14)
ROWS = [[START + timedelta(minutes=at), "kiln", 0.1 + 0.2 * at, 1.234] for at in range(12)]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def test_a_sheet_is_read_as_a_person_laid_it_out(caplog):
    head = [["Kiln log"], [], ["time", "host", "temp", "flow\nrate"], [None, None, "°C", "l/s"]]
    rows = [*head, *ROWS, [START, "kiln", "#N/A", 1], ["Total", None, 9, 9]]
    content = workbook(Cover=[["Report", 2026]], Data=rows, Other=[["a"], [7]])
    outcome = read(content)
    assert (outcome.columns, outcome.positions[0]) == (("temp", "flow rate"), 5)
    np.testing.assert_allclose(outcome.rows, [row[2:] for row in ROWS], rtol=1e-15)
    assert outcome.faults == [(17, "null")] and "reading the sheet 'Data'" in caplog.text
    assert read(content, sheet="other").rows == [[7]]
    with pytest.raises(SettingsError, match="--sheet: data has 'Cover', 'Data', 'Other'"):
        read(content, sheet="Absent")


def test_what_is_no_workbook_is_named():
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as packed:
        packed.writestr("rows.csv", "a\n1\n")
    with zipfile.ZipFile(broken := io.BytesIO(), "w") as packed:
        packed.writestr("xl/workbook.xml", "<")
    for content, cause in [
        (archive.getvalue(), "zip archive"),
        (broken.getvalue(), "cannot be read"),
        (workbook(Notes=[["words"]]), "no numbers in 'Notes'"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(content)


@pytest.mark.parametrize("form", ["parquet", "zoned parquet", "npy", "excel"])
def test_a_table_gives_the_samples_of_its_csv(form):
    frame = pd.DataFrame(ROWS, columns=["time", "host", "temp", "flow"]).round({"temp": 1})
    expected, content = samples_of(frame.to_csv(index=False).encode()), io.BytesIO()
    assert len(expected) == 24 and expected[0][0] == 1790000040
    if form == "zoned parquet":
        frame["time"] = frame["time"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    if form == "npy":
        np.save(content, frame.to_records(index=False, column_dtypes={"host": "U4"}))
    else:
        (frame.to_excel if form == "excel" else frame.to_parquet)(content, index=False)
    assert samples_of(content.getvalue()) == expected


def test_rows_rejected_in_bulk_are_as_those_rejected_alone():
    random = np.random.default_rng(0)
    odd = [None, np.nan, np.inf, -999.0]
    columns = {"site": random.choice(["a", "b", None], 500, p=[0.5, 0.45, 0.05]).tolist()}
    for name in "xy":
        columns[name] = [random.choice(odd) if v > 1.5 else v for v in random.normal(size=500)]
    columns["z"] = ["oops" if v > 2 else str(v) for v in random.normal(size=500)]
    file = io.BytesIO()
    pq.write_table(pa.table(columns), file)

    def rejections(for_dead_letters):
        settings = {"key": "site", "missing_values": ("-999",)}
        found = read(file.getvalue(), for_dead_letters=for_dead_letters, **settings).rejections
        return [(each.position, each.reason, each.detail, each.row, each.key) for each in found]

    assert len(rejections(True)) > 80
    assert rejections(False) == rejections(True)
