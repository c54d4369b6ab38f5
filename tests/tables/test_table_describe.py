"""Guessing a file's `[data]` table, and writing tables for spreadsheets."""

import csv
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dsmc._cli.output.tables import write_table
from dsmc._tables import DataConfig, describe

from .helpers import load, workbook, write

pytestmark = pytest.mark.filterwarnings("error")

TRADING = "".join(f"{day:%F},1\n" for day in pd.bdate_range("2020-01-06", periods=15))
GUESSES = [
    (
        "# Data from a survey\n# Downloaded 3 May 2011, 2:15 PM EDT\nYear, Fox, Vole\n"
        "1950, 2.0, 31.0\n1951, 3.5, 40.2\n1952, 5.1, 66.0",
        {"columns": ["Fox", "Vole"], "time": "Year"},
    ),
    ("A title\n\nlevel\n1\n2\n", {"columns": ["level"]}),
    ("level\n1,5\n2,5\n", {"columns": ["level"]}),
    ("1.5\n2.5\n", {"columns": ["column 1"]}),
    ("1.5,3\n2.5,4\n", {"columns": ["column 1", "column 2"]}),
    ("# a b\n1.5 3\n2.5 4\n", {"columns": ["a", "b"]}),
    ("T,note,empty\n1.5,a,\n2.5,b,\n", {"columns": ["T"]}),
    ('"","year","y"\n"1",1900,5\n"2",1901,6\n', {"columns": ["y"], "time": "year"}),
    (
        ",y\n2020-01-01,5\n2020-01-02,6\n",
        {"columns": ["y"], "time": "column 1", "time_unit": "day"},
    ),
    (
        "Exported,2024-01-31\nRows,2\n\n,Flow,Flow\nday,in,out\n1,2,3\n2,3,4\n",
        {"columns": ["in", "out"], "time": "day"},
    ),
    (
        "year;month;y\n2019;12;1,5\n2020;1;2\n",
        {"columns": ["y"], "time": ["year", "month"], "time_unit": "month"},
    ),
    ("date,y\n" + TRADING, {"columns": ["y"], "time": "date", "time_unit": "business day"}),
    ("t,who,y\n1,a,1\n1,b,2\n2,a,3\n2,b,4\n", {"columns": ["y"], "time": "t", "series": "who"}),
    ("t,pen,y\n1,7,1\n1,8,2\n2,7,3\n2,8,4\n", {"columns": ["y"], "time": "t", "series": "pen"}),
    ("id,y\n1,5\n1,3\n2,8\n2,1\n", {"columns": ["y"], "series": "id"}),
    (
        workbook(Notes=[["Read me"]], Data=[["Title"], ["year", "y"], [1900, 1], [1901, 2]]),
        {"columns": ["y"], "time": "year"},
    ),
]


@pytest.mark.parametrize(("content", "expected"), GUESSES, ids=range(len(GUESSES)))
def test_the_guess_loads(tmp_path, content, expected):
    assert describe(write(tmp_path, content))[0] == expected
    assert load(tmp_path, content, **{"time": None} | expected)


def test_settled_keys_are_kept_and_settle_the_rest(tmp_path):
    path = write(tmp_path, "date,y,u\n01/02/2020,1,2\n01/03/2020,3,4\n")
    with pytest.raises(ValueError, match=r"data\.date_order"):
        describe(path)
    settled = {"date_order": "dmy", "inputs": ["u"]}
    guessed = {"columns": ["y"], "time": "date", "time_unit": "month"}
    assert describe(path, **settled)[0] == guessed | settled
    assert describe(path, time=False)[0] == {"columns": ["y", "u"], "time": False}


@pytest.mark.parametrize("cell", ["about 5", "#DIV/0!", "inf"])
def test_a_bad_first_value_is_not_taken_for_the_header(tmp_path, cell):
    with pytest.raises(ValueError, match="line 2, column 'level'"):
        describe(write(tmp_path, f"level\n{cell}\n1\n2\n"))


def test_a_file_without_numbers_is_refused(tmp_path):
    with pytest.raises(ValueError, match="no column of numbers"):
        describe(write(tmp_path, "name,colour\nx,red\ny,blue\n"))


def test_the_manual_lists_every_key_and_its_example_loads(tmp_path):
    page = (Path(__file__).parents[2] / "docs/data-files.md").read_text("utf-8")
    assert set(DataConfig.model_fields) - {"initial_time"} <= set(
        re.findall(r"(?m)^\| `(\w+)` \|", page)
    )
    content, keys = (re.findall(f"```{kind}.*\n([^`]*)```", page)[0] for kind in ("text", "toml"))
    keys = tomllib.loads(keys)["data"] | {"path": "data"}
    (table,) = load(tmp_path, content, **keys)
    np.testing.assert_array_equal(table.ys, [1120.5, np.nan, np.nan, 963])
    assert table.times.tolist() == [0, 1, 2, 3]


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    labels = ["=1+1", " @x", "-2", "a;=1", "007", "1-2", 'Köln,\n"x"', "12"]
    frame = pd.DataFrame(
        {"=name": labels, "+mean": -0.1, "n": -3, "day": pd.Timestamp("2020-01-02")}
    )
    frame["kind"] = pd.Categorical(labels)
    write_table(tmp_path / "out.csv", frame)
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=name", "'+mean", "n", "day", "kind"]
    safe = ["'=1+1", "' @x", "'-2", "a;'=1", "'007", "'1-2", 'Köln,\n"x"', "12"]
    assert rows == [[label, "-0.1", "-3", "2020-01-02", label] for label in safe]
    assert frame["=name"].tolist() == labels


def test_a_failed_write_leaves_the_old_table(tmp_path, monkeypatch):
    path = write(tmp_path, "old")

    def fill_the_disk(descriptor):
        raise OSError(28, "No space left")

    monkeypatch.setattr("os.fsync", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        write_table(path, pd.DataFrame({"y": [1]}))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
