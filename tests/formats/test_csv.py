import io
import math

import numpy as np
import pytest

from rfm_stream.errors import InputError
from rfm_stream.formats.files import reader
from tests.formats.helpers import read

CLEAN = "site,température,flow\nZürich,1.5,-2000.25\nOslo,0.125,3\nRome,7,1234567.5\n"
ROWS = [[1.5, -2000.25], [0.125, 3], [7, 1234567.5]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, BODY = CLEAN.split("\n", 1)


@pytest.fixture(autouse=True, params=["library", "kernel"])
def _path(request, monkeypatch):
    if request.param == "kernel":
        monkeypatch.setattr(reader, "SMALL_CSV_BYTES", 0)


def cells(change):
    return "".join(",".join(map(change, line.split(","))) + "\n" for line in CLEAN.splitlines())


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252")},
    **{name: CLEAN.encode(name) for name in ("utf-16-le", "utf-16-be")},
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n")},
    **{repr(sign): CLEAN.replace(",", sign) for sign in (";", "\t", "|", " ", "   ", ", ", ",\t")},
    "no last line end": CLEAN.strip(),
    "end-of-file byte": CLEAN + "\x1a",
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": cells(lambda cell: f'"{cell.replace(".", ",")}"'),
    "thousands": CLEAN.replace("-2000.25", '"-2,000.25"').replace("1234567.5", '"1,234,567.5"'),
    **{
        f"thousands by {gap!r}": EUROPEAN.replace("2000", f"2{gap}000").replace(
            "1234567", f"1{gap}234{gap}567"
        )
        for gap in ". \u00a0\u202f'"
    },
    "minus sign": CLEAN.replace("-", "\u2212"),
    "brackets": CLEAN.replace("-2000.25", "(2000.25)"),
    "trailing minus": CLEAN.replace("-2000.25", "2000.25-"),
    "full width": CLEAN.replace("1.5", "\uff11\uff0e\uff15"),
    "quoted": cells(lambda cell: f'"{cell}"'),
    "padded": cells(lambda cell: f"  {cell} "),
    "title": "Pump report, March 2024\n\n" + CLEAN,
    "padded title": "Report,,\n,,\n" + CLEAN,
    "notes": "Rate,100\nUnit,3\n" + CLEAN,
    "comments": "# exported 2024\n# 1,2,3\n" + CLEAN,
    "header in a comment": "# " + CLEAN,
    "stated delimiter": "sep=;\n" + EUROPEAN,
    "units": f"{HEADER}\n,[°C],l/s\n{BODY}",
    "grouped header": "Place,Values,\n" + CLEAN,
    "blank rows": f"\n{HEADER}\n,,\n  \n{BODY},,\n\n",
    "header again": CLEAN.replace("Oslo", f"{HEADER}\nOslo"),
    "total": CLEAN + "Total,8.625,1232570.25\n,,\n",
    "line end in a cell": CLEAN.replace("Oslo", '"Os\n1,2,3\n""lo"""'),
    "row numbers": "".join(f"{n or ''},{line}\n" for n, line in enumerate(CLEAN.splitlines())),
    "notes column": f"{HEADER},note\n" + BODY.replace(",3\n", ",3,odd\n"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_saved_form_reads_as_the_clean_file(form):
    outcome = read(SAVED[form])
    assert (outcome.columns, outcome.rows, outcome.faults) == (("température", "flow"), ROWS, [])
    assert read(SAVED[form], read(CLEAN).layout).rows == ROWS
    keyed = read(SAVED[form], columns=("FLOW",), key="Site")
    assert keyed.rows == [row[1:] for row in ROWS] and keyed.keys[0] == "Zürich"


@pytest.mark.parametrize(
    ("text", "columns", "rows", "faults"),
    [
        ("1,2.5\n3,4\n", ("x1", "x2"), [[1, 2.5], [3, 4]], []),
        ("Title,\n1,2.5\n3,4\n", ("x1", "x2"), [[1, 2.5], [3, 4]], []),
        ("1,x\n1,2.5\n3,4\n", ("x1", "x2"), [[1, 2.5], [3, 4]], [(1, "not_a_number")]),
        ("1\n1,2.5\n3,4\n", ("x1", "x2"), [[1, 2.5], [3, 4]], [(1, "wrong_length")]),
        ("a,b\nfoo,bar\n1,2\n", ("a", "b"), [[1, 2]], [(2, "not_a_number")]),
        ("v\nabout 2.5\n1\n", ("v",), [[1]], [(2, "not_a_number")]),
        ("v\n#DIV/0!\n1\n", ("v",), [[1]], [(2, "null")]),
        ("My readings\nlevel\n1\n", ("level",), [[1]], []),
        ("v\n1,5\n2,05\n", ("v",), [[1.5], [2.05]], []),
        ("v\n1,234.5\n12.5\n7\n", ("v",), [[1234.5], [12.5], [7]], []),
        ("0,1\n1.5,2\n3,4.5\n5,6.5\n", ("0", "1"), [[1.5, 2], [3, 4.5], [5, 6.5]], []),
        (",0\n0,1.5\n1,2.5\n2,7\n", ("0",), [[1.5], [2.5], [7]], []),
        ('"a" "b"\n"1" 1.5 2\n"2" 3 4\n', ("a", "b"), [[1.5, 2], [3, 4]], []),
        ("a,a,\n1,2,3\n", ("a", "a_2", "x3"), [[1, 2, 3]], []),
        ("id,a\n#1,2\n#2,3\n", ("a",), [[2], [3]], []),
        ("#,%cpu\n1,2\n", ("#", "%cpu"), [[1, 2]], []),
        ("%cpu,b\n1,2\n", ("%cpu", "b"), [[1, 2]], []),
        ("     a  b\n0  1.5  5\n1  2.0  1\n", ("a", "b"), [[1.5, 5], [2, 1]], []),
        ("k,7,8,9\nx,1,5,2\ny,4,2,6\n", ("7", "8", "9"), [[1, 5, 2], [4, 2, 6]], []),
        ("k,v\nm,\ns,2\n", ("v",), [[2]], [(2, "null")]),
        ("\n\n1\n2\n", ("x1",), [[1], [2]], []),
        ("a,A\n1,2\n", ("a", "A"), [[1, 2]], []),
        ("a;b\n1.5;2,5\n", ("a", "b"), [[1.5, 2.5]], []),
        ("Rate,100\nt,v\n2024-01-01,5\n2024-01-02,6\n2024-01-03,7\n", ("v",), [[5], [6], [7]], []),
        ("a;b;c;1,5\na;b;c;2,5\n", ("x4",), [[1.5], [2.5]], []),
        ("a,tags\n1,x|2|y\n3,x|4|y\n", ("a",), [[1], [3]], []),
        ("a,b\n1,2\n3,4,5\n7,8\n", ("a", "b"), [[1, 2], [7, 8]], [(3, "wrong_length")]),
    ],
)
def test_tables(text, columns, rows, faults):
    outcome = read(text)
    assert (outcome.columns, outcome.rows, outcome.faults) == (columns, rows, faults)
    assert read(text, columns=columns).rows == rows


def test_wavelengths_head_spectra_but_a_counting_row_is_data():
    spectra = np.random.default_rng(0).normal(size=(5, 6))
    text = "".join(",".join(map(repr, row)) + "\n" for row in spectra.tolist())
    assert read("1100,1102,1104,1106,1108,1110\n" + text).rows == spectra.tolist()
    counting = np.arange(30).reshape(5, 6).tolist()
    assert read("".join(",".join(map(str, row)) + "\n" for row in counting)).rows == counting


@pytest.mark.parametrize(
    ("text", "cause", "mend", "rows"),
    [
        ("a;b\n1,234;5\n", "--decimal", {"decimal": "comma"}, [[1.234, 5]]),
        ("a;b\n1.234;5\n", "--decimal", {"decimal": "comma"}, [[1234, 5]]),
        ('a,b\n"1,234",5\n', "--decimal", {"decimal": "point"}, [[1234, 5]]),
        ("v\n1,5\n2,5\n", "one number or two", {"decimal": "comma"}, [[1.5], [2.5]]),
        ("v\n1,5\n2,5\n", "one number or two", {"delimiter": ","}, [[1, 5], [2, 5]]),
        ("a,b\n1,5,2,5\n", "2 names but rows have 4", {"header": "no"}, [[1, 5, 2, 5]]),
        ("a:b\n1:2\n", "--delimiter", {"delimiter": ":"}, [[1, 2]]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_mends_it(text, cause, mend, rows):
    with pytest.raises(InputError, match=cause):
        read(text)
    assert read(text, **mend).rows == rows


def test_header_can_be_stated():
    assert read("7,9\n1,2.5\n", header="yes").columns == ("7", "9")
    assert read("a,b\n1,2\n", header="no").columns == ("x1", "x2")


def test_a_code_page_is_named_or_announced(caplog, tmp_path):
    text = "поток,b\n1,2\n"
    assert read(text.encode("cp1251"), encoding="cp1251").columns == ("поток", "b")
    assert read(text.encode("cp1251"), name=str(tmp_path)).rows == [[1, 2]]
    assert "Windows-1252" in caplog.text and "--encoding" in caplog.text


def test_a_mark_first_seen_after_the_sample_is_read_unless_in_doubt():
    outcome = read("a;b\n" + "1;2\n" * 400 + "1,5;2.5\n1,234;2\n1.234;2\n")
    assert outcome.rows[-1] == [1.5, 2.5]
    assert outcome.faults == [(403, "not_a_number"), (404, "not_a_number")]


def test_positions_are_line_numbers_and_a_stray_quote_spoils_one_line():
    text = 'Title\r\n\r\nk,a\r\n"x\r\ny",1\r\n\r\n"z,2\r\nw,3\r\n"v,4\r\n5" pipe,5\r\nu,bad\r\n'
    outcome = read(text.replace('5" pipe', "t"), key="k")
    assert (outcome.positions, outcome.keys) == ([4, 8, 10], ["x\r\ny", "w", "t"])
    assert outcome.faults == [(7, "unreadable"), (9, "unreadable"), (11, "not_a_number")]
    assert (outcome.rejections[-1].raw, outcome.rejections[-1].key) == (b"u,bad", "u")
    assert read(text, key="k").keys[-1] == '5" pipe'


@pytest.mark.parametrize("gap", ["", '""', " ", "NA"])
def test_a_gap_in_a_single_column_keeps_its_place(gap):
    outcome = read(f"v\n1\n{gap}\n3\n4\n\n\n")
    assert outcome.rows == [[1], [3], [4]]
    assert [(r.position, r.reason, r.row) for r in outcome.rejections] == [(3, "null", 1)]


def test_a_double_spaced_column_has_no_gaps():
    assert read("v\n\n1\n\n2\n\n3\n\n").faults == []


def test_a_keyed_gap_keeps_its_key():
    outcome = read("k,v\na,1\nb,\nb\na,2\na,3\n", key="k")
    assert [(r.key, r.row) for r in outcome.rejections] == [("b", 1), ("b", 1)]


@pytest.mark.parametrize("style", ["%r", "%.18e", "%.3f", "%.25f"])
def test_values_are_those_of_float(style):
    values = np.random.default_rng(1).normal(size=3000) * np.logspace(-9, 9, 3000)
    texts = [style % value for value in values.tolist()] + [
        "-0",
        "5e-324",
        "1.7976931348623157e308",
    ]
    rows = read("v\n" + "\n".join(texts)).rows
    assert [row[0].hex() for row in rows] == [float(text).hex() for text in texts]


class Trickle(io.BytesIO):
    def __init__(self, content, step):
        super().__init__(content)
        self.step = step

    def seekable(self):
        return False

    def read1(self, size):
        return super().read1(min(size, self.step))


@pytest.mark.parametrize("step", [1, 2, 3, 7, 64])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "k,a\n"
        + "é,1\n" * 4
        + 'x,2\r\ny,3\r\r\nz,4\r\r"p\nq",5\r"open,6\nTotal,7\nr,8\nSum,9\n,\n',
        "v\n1\n2\n3\n4\n\n\n5\r\n\r\n6\n\n",
    ],
)
def test_chunks_do_not_matter(text, encoding, step):
    content = text.encode(encoding)
    assert read(Trickle(content, step)).exactly() == read(content).exactly()


def test_an_endless_line_is_rejected_and_the_rest_is_read():
    content = b"a,b\n" + b"1,2\n" * 5 + b"9" * 100_000 + b"\r\n3,4\n"
    outcome = read(Trickle(content, 1000), max_record_bytes=100)
    assert outcome.faults == [(7, "too_large")] and outcome.positions[-1] == 8
    assert len(outcome.rejections[0].raw) < 2000


def test_a_long_outage_at_the_start_is_looked_past():
    outcome = read("a,b\n" + "nan,nan\n" * 1000 + "1,2\n" * 10)
    assert (outcome.columns, len(outcome.rows)) == (("a", "b"), 10)
    assert all(map(math.isfinite, outcome.rows[0])) and len(outcome.rejections) == 1000


@pytest.mark.parametrize(
    ("header", "lead", "columns"),
    [
        ("day,0,1,2,3", "2024-01-0{},", ("0", "1", "2", "3")),
        ("country,code,2020,2015,2010,2000", "c{0},k{0},", ("2020", "2015", "2010", "2000")),
        ("2021,2022,2023,2024", "", ("2021", "2022", "2023", "2024")),
    ],
)
def test_a_pivot_is_headed_by_numbers(header, lead, columns):
    rows = np.random.default_rng(0).normal(size=(5, 4)).tolist()
    lines = [lead.format(at + 1) + ",".join(map(repr, row)) for at, row in enumerate(rows)]
    outcome = read("\n".join([header, *lines]))
    assert (outcome.columns, outcome.rows) == (columns, rows)


def test_counts_that_look_like_years_are_data():
    lines = [f"2020-01-0{day},{a},{a + 1}" for day, a in enumerate((1950, 712, 688, 990), 1)]
    assert read("\n".join(lines)).rows[0] == [1950, 1951]


def test_aligned_names_may_hold_spaces():
    assert read("Temp C  Pres hPa  Hum\n20.5    1001.5    40\n").columns == (
        "Temp C",
        "Pres hPa",
        "Hum",
    )


def test_the_header_again_in_another_order_is_refused():
    with pytest.raises(InputError, match="line 3, with the columns in another order"):
        read("a,b\n1,2\nb,a\n4,3\n")


@pytest.mark.parametrize(("text", "warned"), [("a,b\n1,2\n,\n,\n3,4\n", 1), ("a,b\n1,2\n,\n", 0)])
def test_empty_rows_among_the_data_get_a_warning(text, warned, caplog):
    assert read(text).faults == []
    assert caplog.text.count("only empty cells, as at line 3") == warned


def test_a_column_that_starts_empty_gets_a_warning(caplog):
    assert read("a,late\n" + "1,\n" * 400 + "1,2\n").columns == ("a",)
    assert "empty in the first rows: 'late'" in caplog.text


def test_a_whole_key_is_the_same_with_a_decimal_point():
    text = "id,v\n7,1\n7.0,2\n7.10,3\n007,4\n"
    assert read(text, key="id").keys == ["7", "7", "7.10", "007"]
