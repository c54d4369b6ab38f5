"""Following the advice in any of the reader's messages gives a file that loads without one."""

import ast
import gzip
import re
import sys
import tomllib
import traceback
import warnings
from pathlib import Path

import numpy as np
import pytest

import dsmc._tables
from dsmc._tables import describe
from dsmc._tables.text import LIMITS

from .helpers import load, workbook, write
from .test_table import CLEAN, ROWS, npy

FOLDER = Path(dsmc._tables.__file__).parent
GUESS = {"columns": None}
HOURS = "t,h,y\n" + "".join(f"2020-01-0{day},{hour},1\n" for day in (1, 2) for hour in (1, 2))
ARRAY = {"time": "column 1", "columns": "column 2"}
GOOD_ARRAY = npy([[1, 5], [2, 6]])


def case(content, keys, *remedies):
    """A remedy is the advice's words, then what a user does: new keys, or a corrected file.

    Each setting that the message spells out, as `data.key = value`, is followed as well.
    """
    return content, keys, list(zip(remedies[::2], remedies[1::2], strict=True))


def rows(*times):
    return "t,y\n" + "".join(f"{time},1\n" for time in times)


CASES = [
    case("", {}, "needs a header", CLEAN),
    case("t,y\n", {}, "no rows", CLEAN),
    case("t,y\n,\n#\n1,\n", {}, "is missing", CLEAN),
    case("t,flow\n1,2\n", {"columns": "flows"}, "mean 'flow'", {"columns": "flow"}),
    case("t,y,Y\n1,2,3\n", {}, "Rename one", "t,y,z\n1,2,3\n"),
    case(CLEAN, {"columns": ["y", "t"]}, "Remove it", {"columns": "y"}),
    case(CLEAN + "4,1,1\n5,1,1\n", {}, "one for each column", CLEAN + "4,1\n5,1\n"),
    case(CLEAN + "4,x\n5,y\n6,z\n", {"skip_lines": [7]}, "plain number", CLEAN),
    case(CLEAN + "4,x\n5,lost\n", {"missing": ["x"]}),
    case(CLEAN + "4,1e999\n", {}),
    case("t,y,u\n1,1,1\n2,1,x\n3,1,x\n", {"inputs": "u"}),
    case("t,y,u\n1,1,1\n2,1,\n3,1,\n", {"inputs": "u"}, "Fill", "t,y,u\n1,1,1\n2,1,1\n"),
    case("t,y,id\n1,1,a\n2,1,\n3,1,\n", {"series": "id"}),
    case(rows(1, 2, "NA", ""), {}),
    case("t,y\n1,(5)\n", {}, "minus sign", "t,y\n1,-5\n"),
    case("t;y\n1;1.5\n", {"decimal": ","}),
    case("t;y\n1;1.5\n2;1,5\n", {}, "Correct the cell", "t;y\n1;1.5\n2;1.5\n"),
    case("t;y\n1;1,234\n", {}, '"."', {"decimal": "."}, '","', {"decimal": ","}),
    case("t,y\n1,5\n2,-999\n", {}),
    case(f"t,y\n1,{10**18}\n2,{10**18 + 1}\n", {}, "Subtract an offset", "t,y\n1,0\n2,1\n"),
    case('t,y,note\n1,1,"a\n2,2,b\n', {}, "Remove the", "t,y,note\n1,1,a\n2,2,b\n"),
    case('t,y,note\n1,1,"' + "a" * 2**17 + "a\n", {}, "stray quote", "t,y,note\n1,1,a\n"),
    case(
        "y\n1\n\n3\n",
        {"time": None},
        '"missing"',
        {"blank_rows": "missing"},
        '"skip"',
        {"blank_rows": "skip"},
    ),
    case(CLEAN.replace("y\n", "y\ns,m\n"), {}, "line 2", {"skip_lines": [2]}),
    case(CLEAN + "Total,1\n", {}, "line 5", {"skip_lines": [5]}),
    case("id,t,y\na,1,1\nA,2,2\n", {"series": "id"}, "spell them alike", "id,t,y\na,1,1\na,2,2\n"),
    case("t,y\n1,5 kg\n2,6 kg\n", GUESS, "plain numbers", "t,y\n1,5\n2,6\n"),
    case("day\n5\n6\n", GUESS | {"time": None}, "set `data.time`", {"time": False}),
    case(CLEAN, {"layout": "wide"}),
    case("id,2001,2002,2003\na,1,2,3\n", {"columns": "value", "time": "year"}),
    # Encodings and kinds of file.
    case(("Débit\n" + CLEAN).encode("cp1252"), {}, '"cp1252"', {"encoding": "cp1252"}),
    case(gzip.compress(CLEAN.encode(), mtime=0), {}, "Unpack it", CLEAN),
    case(b"\xd0\xcf\x11\xe0", {}, "xlsx", workbook(Data=ROWS)),
    case(b"PK\x03\x04\x00\x00", {}, "or CSV", CLEAN),
    case(workbook(Data=ROWS).replace(b"xl/workbook.xml", b"xl/anything.xml"), {}, "Unpack", CLEAN),
    case(workbook(Old=ROWS, New=ROWS), {}, "`data.sheet`", {"sheet": "New"}),
    case(workbook(Data=ROWS), {"sheet": "Other"}, "'Data'", {"sheet": "Data"}),
    case(workbook(Data=[*ROWS, [4, "#DIV/0!"]]), {}, "#DIV/0!", workbook(Data=ROWS)),
    case(workbook(Data=[*ROWS, [4, "=B2"]]), {}, "Save it from", workbook(Data=ROWS)),
    case(npy(np.zeros((2, 2, 2))), ARRAY, "(steps, columns)", GOOD_ARRAY),
    case(npy(np.array([[1, 1j]])), ARRAY, "plain number", GOOD_ARRAY),
    case(npy(np.zeros(100))[:-200], ARRAY, "Save it again", GOOD_ARRAY),
    case(GOOD_ARRAY[:-8], ARRAY, "Save it again", GOOD_ARRAY),
    case(GOOD_ARRAY[:20], ARRAY, "Save it again", GOOD_ARRAY),
    case(rows(*range(2000)), {}, "Keep only", CLEAN),
    case("#" * 2**18, {}, "Keep only", CLEAN),
    case(
        workbook(Data=[["x" * 30_000 + str(i)] for i in range(9)]),
        {},
        "Keep only",
        workbook(Data=ROWS),
    ),
    # Times.
    case(
        rows(0, 0.7, 1.7), {"gaps": "fill"}, "keep", {"gaps": "keep"}, "ignore", {"gaps": "ignore"}
    ),
    case(rows(1, 2, 4), {"time": None}),
    case(rows(2, 1), {}, "Correct it", rows(1, 2)),
    case(rows(2, 1), {"time": None}),
    case("id,t,y\na,1,1\nb,1,1\na,2,1\nb,2,1\n", {}, "`data.series`", {"series": "id"}),
    case(rows(1, 1, 2), {}, "Remove one", rows(1, 2)),
    case(HOURS, {}, "add it to `data.time`", {"time": ["t", "h"]}),
    case(
        "t,y\n" + "".join(f"2021-10-31 0{h}:00,{i}\n" for i, h in enumerate((1, 2, 2, 3))),
        {},
        "`data.timezone`",
        {"timezone": "Europe/Berlin"},
    ),
    case(
        rows("2021-03-28 02:30"),
        {"timezone": "Europe/Berlin"},
        "Leave out",
        {"timezone": None},
        "offset",
        rows("2021-03-28 02:30+01:00"),
    ),
    case(rows("2021-01-01 01:00Z", "2021-01-01 02:00"), {}, "to none", rows("2021-01-01 01:00")),
    case(
        rows("01/02/2020", "01/03/2020"),
        {},
        "dmy",
        {"date_order": "dmy"},
        "mdy",
        {"date_order": "mdy"},
    ),
    case(rows("2021-02-26", "2021-02-27", "2021-02-28", "2021-02-29", "2021-02-30"), {}),
    case(rows("2021-02-27", "2021-02-28", "soon", "later"), {}, "2020-01-31", rows("2021-02-27")),
    case(rows("1-11", "1-12", "2-01"), {}),
    case(rows("1-11", "1-12", "2-01"), {"time": None}),
    case(rows("Dec-49", "Jan-50"), {}, "four digits", rows("Dec-1949", "Jan-1950")),
    case(rows("2020-01-04"), {"time_unit": "business day"}),
    case(rows(1, 2), {"time_unit": "day"}, "a number", {"time_unit": 1}),
    case(rows("2020-01"), {"time_unit": 1}, '"day"', {"time_unit": "day"}),
    case(CLEAN, {"time_unit": "eon"}, '"15 minutes"', {"time_unit": None}),
    case(CLEAN, {"time": False, "sort": True}, "Set it", {"time": "t"}, "drop", {"sort": False}),
]


@pytest.fixture(autouse=True)
def _small_limits(monkeypatch):
    for name, value in ("bytes", 200_000), ("unpacked bytes", 200_000), ("rows", 1000):
        monkeypatch.setitem(LIMITS, name, value)


def outcome(folder, content, keys):
    """The error's or the first warning's text, or `None`, and the lines that it passed through."""
    said = []

    def warn(message, *_, **__):
        frame = sys._getframe(1)
        said.append((str(message), {(frame.f_code.co_filename, frame.f_lineno)}))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(warnings, "warn", warn)
        try:
            if keys.get("columns", "y") is None:
                describe(write(folder, content), **{k: x for k, x in keys.items() if x is not None})
            else:
                load(folder, content, **keys)
        except ValueError as error:
            errors = filter(None, [error, error.__context__])
            frames = [frame for x in errors for frame in traceback.extract_tb(x.__traceback__)]
            return str(error), {(frame.filename, frame.lineno) for frame in frames}
    return said[0] if said else (None, set())


@pytest.mark.parametrize(("content", "keys", "remedies"), CASES, ids=range(len(CASES)))
def test_following_the_advice_succeeds(tmp_path, content, keys, remedies):
    message, _ = outcome(tmp_path, content, keys)
    spelt_out = [(x, tomllib.loads(x)) for x in re.findall(r"`data\.(\w+ = [^`]+)`", message)]
    assert remedies + spelt_out, message
    for words, remedy in remedies + spelt_out:
        assert words in message
        attempt = (content, keys | remedy) if isinstance(remedy, dict) else (remedy, keys)
        after, _ = outcome(tmp_path, *attempt)
        assert after is None, words


def test_every_message_has_a_case(tmp_path):
    reached = set().union(*(outcome(tmp_path, content, keys)[1] for content, keys, _ in CASES))
    # The rest check the keys themselves, and say what each should be.
    for path in set(FOLDER.glob("*.py")) - {FOLDER / "config.py"}:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            warns = isinstance(node, ast.Call) and ast.unparse(node.func) == "warnings.warn"
            if warns or (isinstance(node, ast.Raise) and "ValueError" in ast.unparse(node)):
                assert (str(path), node.lineno) in reached, f"{path.name}:{node.lineno}"
