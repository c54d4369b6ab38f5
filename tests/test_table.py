"""The command's reader of data files."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsmc._cli.data import DataConfig, read_series

CLEAN = "t,y\n1,1.5\n2,\n4,-300\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def run(content, **keys):
        (folder / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        keys = {"path": "data", "columns": "y", "time": "t"} | keys
        return read_series(DataConfig.model_validate(keys, context=folder))

    return run


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (CLEAN, {}),
        (CLEAN.encode("utf-8-sig"), {}),
        (CLEAN.encode("utf-16"), {}),
        (CLEAN.replace("y", "débit").encode("cp1252"), {"columns": "Débit"}),
        (CLEAN.replace("\n", "\r\n"), {}),
        (CLEAN.replace("\n", "\r"), {}),
        (CLEAN.replace(",", "\t"), {}),
        (CLEAN.replace(",", ";"), {}),
        (CLEAN.replace(",", ";").replace(".", ","), {"decimal": ","}),
        (CLEAN.replace("\n", ",\n"), {}),
        ("Flow, by year\n\n# y\n" + CLEAN + "\n,\n", {}),
        (' T , Y \n 1, "1.5"\n\n2, N/A\n4, −3e2', {}),
        ('note,y,t\n"a, b\nc",1.5,1\n,nan,2\n,-300,4\n', {}),
    ],
)
def test_ordinary_files_give_the_same_series(read, content, keys):
    (table,) = read(content, **keys)
    np.testing.assert_array_equal(table.ys, [1.5, np.nan, -300])
    np.testing.assert_array_equal(table.times, [1, 2, 4])


@pytest.mark.parametrize("content", ['y\n1\n""\n3\n\n', "y,z\n1,1\n,\n\n3,3\n"])
def test_a_row_of_empty_observations_is_a_gap(read, content):
    (table,) = read(content, time=None, columns=content.split()[0].split(","))
    np.testing.assert_array_equal(table.ys.reshape(3, -1)[:, 0], [1, np.nan, 3])


def test_columns_inputs_and_series(read):
    content = "id,t,y,z,u\nb,1,1,2,3\na,1,4,5,6\nb,2,7,8,9\n"
    first, second = read(content, columns=["z", "y"], inputs="u", series="id")
    assert (first.ys.tolist(), first.inputs.tolist()) == ([[2, 1], [8, 7]], [[3], [9]])
    assert (second.ys.tolist(), second.times.tolist()) == ([[5, 4]], [1])


@given(st.lists(st.floats(allow_infinity=False, allow_nan=False), min_size=1))
def test_numbers_are_read_exactly(read, numbers):
    (table,) = read("y\n" + "\n".join(map(repr, numbers)), time=None)
    assert table.ys.tolist() == numbers


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("", {}, "is empty"),
        ("t,y\n1,NA\n", {}, "every observation.*is missing"),
        ("t,x\n1,2\n", {}, "no column 'y'.*line 1, with 't', 'x'"),
        ("t,y,Y\n1,2,3\n", {}, "more than one column 'y'"),
        ("t,y\n1,1,5\n", {}, "line 2: .*this row has 3"),
        ("t,y\n1,1\n2\n", {}, "line 3: .*this row has 1"),
        ("t,y\n1,inf\n", {}, "line 2, column 'y': 'inf' is not a number"),
        ("t,y\n1,1e999\n", {}, "not a number"),
        ("t,y\n1,1_000\n", {}, "not a number"),
        ('t,y\n1,"1,234"\n', {}, "data.decimal"),
        ("t;y\n1;1.234\n2;987\n", {}, "decimals or thousands"),
        ("t;y\n1;1.234\n", {"decimal": ","}, "not a number"),
        ('t,y,note\n1,1,"a\n2,2,b\n', {}, "line 2: a quote is never closed"),
        ("t,y\n2020-01-02,1\n", {}, "Give a date as a number"),
        ("t,y\n1,1\n1,2\n", {}, "line 3.*the time 1 is not after 1"),
        ("t,y\n2,1\n1,2\n", {}, "Sort the rows"),
        ("t,y\n,1\n", {}, "only an observation may be missing"),
        ("y\n1\n\n3\n", {"time": None}, "line 3 is blank"),
        ("y\n1,5\n2,5\n", {"time": None}, "line 2"),
        (CLEAN, {"columns": ["y", "y"]}, "twice"),
        (b"PK\x03\x04\x00\x00", {}, "not a text file"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused(read, content, keys, message):
    with pytest.raises(ValueError, match=message):
        read(content, **keys)
