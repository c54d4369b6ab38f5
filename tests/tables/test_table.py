"""The command's reader of data files: encodings, layouts, numbers and limits."""

import datetime
import gzip
import io
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsmc._tables import DataConfig, read_series
from dsmc._tables.text import LIMITS, decode

from .helpers import load, workbook

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "t,y\n1,1.5\n2,\n3,-3000\n"
ROWS = [["t", "y"], [1, 1.5], [2, None], [3, -3000]]


def npy(array) -> bytes:
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def check_clean(tables):
    (table,) = tables
    np.testing.assert_array_equal(table.ys, [1.5, np.nan, -3000])
    np.testing.assert_array_equal(table.times, [1, 2, 3])


def name_case(value):
    return ascii(value)[:40]


UNNAMED = {"time": "column 1", "columns": "column 2"}
ORDINARY = [
    (CLEAN, {}),
    *((CLEAN.encode(name), {}) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
    (CLEAN.replace("y", "débit").encode("cp1252"), {"columns": "Débit"}),
    (CLEAN.replace("y", "расход").encode("cp1251"), {"columns": "Расход"}),
    (CLEAN.replace("y", "przepływ").encode("cp1250"), {"columns": "przepływ"}),
    (CLEAN.encode("utf-16"), {"encoding": "cp1252"}),
    (CLEAN.replace("y", "流量").encode("cp932"), {"columns": "流量"}),
    (("Łódź\n" + CLEAN).encode("cp1250"), {"encoding": "cp1250"}),
    (CLEAN.replace("y", "de\u0301bit"), {"columns": "débit"}),
    *((CLEAN.replace("\n", end), {}) for end in ("\r\n", "\r", "\r\r\n", ",\n", "\n\n")),
    *((CLEAN.replace(",", delimiter), {}) for delimiter in ("\t", ";", "|", " , ")),
    *((CLEAN.replace("2,", f"2,{x}"), {}) for x in ("NA", "#N/A", "null", "-", ".", "?", " ")),
    (CLEAN.replace("2,", "2,-999.0"), {"missing": -999}),
    (CLEAN.replace("2,", "2,Broken"), {"missing": ["broken"]}),
    ("sep=;\nt;y\n1;1,5\n2;\n3;-3.000,0\n", {}),
    ("t;y\n1;1,5\n2;\n3;-3\xa0000\n", {}),
    ("t;y\n1;1,500\n2;\n3;-3.000\n", {"decimal": ","}),
    ("t;y;z\n1;1,500;0,5\n2;;1\n3;-3000;1\n", {}),
    ('t,y\n1,"1,5"\n2,\n3,-3000\n', {}),
    ('t,y\n1,1.5\n2,\n3,"-3,000"\n', {}),
    ('t,y\n1,$1.50\n2,\n3,"-$3,000.00"\n', {}),
    ("t,y\n1,150%\n2,\n3,-300000 %\n", {}),
    ("t,y\n1,１.５\n2,\n3,−3E3", {}),
    ("# t y\n  1   1.5\n  2   nan \n  3 -3000\n", {}),
    ("# t,y\n1,1.5\n2,\n3,-3000\n", {}),
    ("Flow, by year\n\n# y\n" + CLEAN + "\n,\n", {}),
    ("Exported,2024-01-31\nRows,3\n,\n" + CLEAN, {}),
    ('# A gauge of 5", or so,"\n' + CLEAN.replace("2,", "#9,9\n# a remark\n2,"), {}),
    ("```csv\n" + CLEAN + "```\n", {}),
    (CLEAN + "\nSource: a survey, 2020\nAll figures are provisional\n", {}),
    (CLEAN.replace("2,", 'what,"is,this\n2,'), {"skip_lines": [3]}),
    (' T , Y \n 1, "1.5"\n\n2, N/A\n,\n3, -3e3', {}),
    ('note,y,t\n"a, b\nc",1.5,1\n,nan,2\n,-3000,3\n', {}),
    ("t,y,note\n1,1.5,a;b\n2,,c;d\n3,-3000\n", {}),
    ("gauge,t,y\n#1,1,1.5\n#1,2,\n#1,3,-3000\n", {"series": "gauge"}),
    ("y,t\n1.5,1\n#N/A,2\n-3000,3\n", {}),
    (CLEAN.removeprefix("t,y\n"), UNNAMED),
    (CLEAN.replace("t,", ","), {"time": "column 1"}),
    (workbook(Data=ROWS), {}),
    (workbook(Data=ROWS), {"decimal": ","}),
    (workbook(Notes=[["Read me"]], Data=[["A title"], [], *([None, *row] for row in ROWS)]), {}),
    (workbook(Old=[["t", "y"], [1, 9]], New=ROWS), {"sheet": "new"}),
    (workbook(Data=[["t", "y"], ["1", "1.5"], [2, "#N/A"], [3, " -3000"]]), {}),
    (npy([[1, 1.5], [2, np.nan], [3, -3000]]), UNNAMED),
    (npy(np.array([(1, 1.5), (2, np.nan), (3, -3000)], [("t", ">i4"), ("y", "f4")])), {}),
]


@pytest.mark.parametrize(("content", "keys"), ORDINARY, ids=range(len(ORDINARY)))
def test_ordinary_files_give_the_same_series(tmp_path, content, keys):
    check_clean(load(tmp_path, content, **keys))


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CLEAN.replace("y\n", "y\ns,m³/s\n"), "line 2 is left out as a row of units"),
        (CLEAN.replace("y\n", "y\n,-\n"), "line 2 is left out as a row of units"),
        (CLEAN + "Total,-2998.5\n", "line 5 is left out as a row of totals"),
        (("Débit\n" + CLEAN).encode("cp1252"), "data.encoding"),
        (workbook(Data=[*ROWS[:2], [2, "#DIV/0!"], ROWS[3]]), "#DIV/0!"),
    ],
    ids=["units", "no units", "total", "code page", "error"],
)
def test_what_is_left_out_or_assumed_is_said(tmp_path, content, warning):
    with pytest.warns(UserWarning, match=warning):
        check_clean(load(tmp_path, content))


@pytest.mark.parametrize("code", [-99, -99.9, -999, -9999.0, -32768, 999.9, 9999])
def test_a_code_far_from_the_readings_is_missing(tmp_path, code):
    content = f"t,y\n1,15.5\n2,{code}\n3,-4\n"
    with pytest.warns(UserWarning, match=r"line 3.*missing value.*data.missing = \[\]"):
        np.testing.assert_array_equal(load(tmp_path, content)[0].ys, [15.5, np.nan, -4])
    assert load(tmp_path, content, missing=[])[0].ys[1] == code
    assert load(tmp_path, content.replace("-4", f"{0.9 * code}"))[0].ys[1] == code


@pytest.mark.parametrize(
    ("content", "keys", "expected"),
    [
        ('y\n1\n""\n3\n\n', {}, [1, np.nan, 3]),
        ("y\n1\n\n3\n", {"blank_rows": "missing"}, [1, np.nan, 3]),
        ("y\n1\n\n3\n", {"blank_rows": "skip"}, [1, 3]),
        ("y,z\n1,1\n,\n3,3\n,\n", {"blank_rows": "missing"}, [1, np.nan, 3]),
        ("y,z\n1,1\n\n3,3\n", {}, [1, 3]),
        ("y\n1,5\n2\n2,25\n", {}, [1.5, 2, 2.25]),
        ("y,\n1.5,\n7.125,\n", {}, [1.5, 7.125]),
        ("y\nTRUE\nfalse\n", {}, [1, 0]),
        ("site,y\nOld Bridge,1\nOld Bridge,NA\n", {}, [1, np.nan]),
        (npy(np.float32([0.1, np.nan])), {"columns": "column 1"}, np.float32([0.1, np.nan])),
    ],
    ids=name_case,
)
def test_files_without_times(tmp_path, content, keys, expected):
    (table,) = load(tmp_path, content, time=None, **keys)
    np.testing.assert_array_equal(table.ys, expected)
    assert table.times is None
    assert table.stamps.tolist() == list(range(len(expected)))
    stamps, times = table.future(2)
    assert (stamps.tolist(), times) == ([len(expected), len(expected) + 1], None)


@pytest.mark.core
def test_columns_inputs_and_series(tmp_path):
    content = "id,t,y,z,u\nbé,1,1,2,3\n007,1,4,5,6\nbe\u0301,2,7,8,9\n"
    first, second = load(tmp_path, content, columns=["z", "y"], inputs="u", series="id")
    assert (first.ys.tolist(), first.inputs.tolist()) == ([[2, 1], [8, 7]], [[3], [9]])
    assert (second.ys.tolist(), second.times.tolist()) == ([[5, 4]], [1])
    assert (first.label, second.label) == ("bé", "007")


def test_labels_that_differ_only_in_case_are_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="line 3.*'AA' and 'Aa' are two series"):
        assert len(load(tmp_path, "id,t,y\nAa,1,1\nAA,1,2\n", series="id")) == 2


def test_a_series_called_total_is_kept(tmp_path):
    content = "id,t,y\na,1,1\na,2,2\nTotal,1,3\nTotal,2,4\n"
    assert load(tmp_path, content, series="id")[1].ys.tolist() == [3, 4]


def test_a_workbook_keeps_its_dates_and_every_digit(tmp_path):
    rows = [["t", "y"], *([datetime.date(2020, month, 1), month / 8 + 1] for month in (1, 2, 3))]
    (table,) = load(tmp_path, workbook(Data=rows))
    assert (table.ys.tolist(), table.time_unit) == ([1.125, 1.25, 1.375], "month")


@given(
    st.lists(st.floats(allow_infinity=False, allow_nan=False), min_size=1),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", ".")]),
)
def test_numbers_are_read_exactly(tmp_path_factory, numbers, marks):
    delimiter, decimal = marks
    rows = [f"{t}{delimiter}{repr(y).replace('.', decimal)}" for t, y in enumerate([0.5, *numbers])]
    content = "\n".join([f"t{delimiter}y", *rows])
    (table,) = load(tmp_path_factory.mktemp("exact"), content, missing=[])
    assert table.ys[1:].tolist() == numbers


@given(st.lists(st.sampled_from([*'ty,,;\t"\n\n\n#012.-/: \0é', "t,y\n", "2020-01-02"])))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_text_is_read_or_gets_a_message(tmp_path_factory, pieces):
    folder = tmp_path_factory.mktemp("any")
    try:
        outcome = load(folder, "".join(pieces))[0].ys.size > 0
    except ValueError as error:
        outcome = str(folder) in str(error)
    assert outcome


REFUSED = [
    ("", {}, "is empty"),
    ("t,y\n", {}, "no rows below its header"),
    ("t,y\n1,NA\n", {}, "every observation.*is missing"),
    ("t,flow\n1,2\n", {"columns": "flows"}, "no column 'flows'.*'t', 'flow'. Did you mean 'flow'"),
    ("t,y,Y\n1,2,3\n", {}, "more than one column 'y'"),
    ("t,y\n1,1,5\n", {}, "line 2: .*this row has 3"),
    ("t,y\n1,1\n2\n", {}, "line 3: .*this row has 1"),
    ("t,y\n1,inf\n", {}, "line 2, column 'y': 'inf' is not a number"),
    ("t,y\n1,1\n2,1e999\n", {}, "line 3.*not a number"),
    ("t,y\n1,1_000\n", {}, "not a number"),
    ("t,y\n1,1\n2,#DIV/0!\n", {}, "line 3.*data.missing"),
    ("t,y\n1,(5)\n", {}, "minus sign"),
    ("t,y\n1,5%\n2,0.05\n", {}, "'5%' is not a number"),
    ("t,y\n1,$5\n2,€5\n", {}, "not a number"),
    ("y\noops\n1\n2\n", {"time": None}, "line 2.*'oops'"),
    ("y\n1\n2\noops\n", {"time": None}, "line 4.*'oops'"),
    ("1\n2\noops\n3\n4\n", {"time": None, "columns": "column 1"}, "line 3.*'oops'"),
    ('t,y\n1,"1,234"\n', {}, "',' in '1,234' may mark decimals or thousands.*data.decimal"),
    ("t;y\n1;1.234\n2;987\n", {}, "decimals or thousands"),
    ("t;y\n1;1.5\n", {"decimal": ","}, "data.decimal"),
    ("t;y\n1;1.5\n2;1,5\n", {}, "line 3.*decimal mark is '.'"),
    ('t,y,note\n1,1,"a\n2,2,b\n', {}, "line 2: a quote is never closed"),
    ('t,y,note\n1,1,"a\n2,2,b\n3,3,"c\n4,4,d', {}, "line 2: a quote is never closed"),
    ("t,y,u\n1,1,\n", {"inputs": "u"}, "only an observation may be missing"),
    ("t,y,id\n1,1,\n", {"series": "id"}, "only an observation may be missing"),
    ("y\n1\n\n3\n", {"time": None}, "line 3 is blank.*data.blank_rows"),
    ("y,z\n1,1\n,\n3,3\n", {"time": None}, "line 3 is blank"),
    (CLEAN, {"columns": ["y", "Y"]}, "twice"),
    (CLEAN, {"time": 3}, "valid list"),
    (CLEAN, {"encoding": "rot13"}, "an encoding such as"),
    (gzip.compress(CLEAN.encode(), mtime=0), {}, "not a text file"),
    (b"PK\x03\x04\x00\x00", {}, "not an xlsx workbook"),
    (b"\xd0\xcf\x11\xe0", {}, "save it as xlsx"),
    (workbook(Old=ROWS, New=ROWS), {}, "'Old' and 'New'. Set `data.sheet`"),
    (workbook(Data=ROWS), {"sheet": "Other"}, "no sheet 'Other'.*'Data'"),
    (workbook(Data=[]), {}, "is empty"),
    (workbook(Data=[*ROWS[:2], [2, "=B2+1"], ROWS[3]]), {}, "row 3.*never calculated"),
    (workbook(Data=[[], ["t", "y"], [1, 2], [2, "x"]]), {}, "sheet 'Data', row 4, column 'y'"),
    (
        workbook(Data={"A1": "y", "A2": 1, "XFD1048576": 1}),
        {},
        "over the limit of 50,000,000 cells",
    ),
    (npy(np.zeros((2, 2, 2))), {}, r"shape \(2, 2, 2\)"),
    (npy(np.array([{}])), {}, "Object arrays"),
    (npy(np.zeros(100))[:-8], {}, "cannot be read.*Save it again"),
]


@pytest.mark.parametrize(("content", "keys", "message"), REFUSED, ids=range(len(REFUSED)))
def test_what_is_wrong_or_ambiguous_is_refused(tmp_path, content, keys, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, content, **keys)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "big").open("wb") as file:
        file.truncate(LIMITS["bytes"] + 1)
    with pytest.raises(ValueError, match="over the limit of 268,435,456 bytes"):
        read_series(DataConfig.model_validate({"path": "big", "columns": "y"}, context=tmp_path))


@pytest.mark.parametrize(
    ("limit", "content"),
    [
        *((limit, CLEAN) for limit in ("rows", "cells", "columns", "observed columns")),
        ("rows", npy(np.zeros(3))),
        ("unpacked bytes", workbook(Data=ROWS)),
    ],
    ids=range(6),
)
def test_the_other_limits(tmp_path, monkeypatch, limit, content):
    monkeypatch.setitem(LIMITS, limit, 0)
    with pytest.raises(ValueError, match=f"over the limit of 0 {limit}"):
        load(tmp_path, content)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_text_is_the_same_in_any_encoding(tmp_path, encoding):
    assert decode(tmp_path, "é = 1\r\n".encode(encoding), "cp1252") == "é = 1\n"


@pytest.mark.slow
def test_the_reader_needs_no_jax():
    script = "import sys, dsmc._tables; assert 'jax' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
