import gzip
import io
import subprocess
import sys
import zipfile
from dataclasses import fields
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cvxdag.data import Dataset, Design, ReadOptions, read
from cvxdag.errors import InputError
from tests.data.support import lengths, noise, values

X = noise(30, 3)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])


@pytest.mark.parametrize(
    "source", [X, X.tolist(), list(X), np.asfortranarray(X), X.astype(object), pd.DataFrame(X), [X]]
)
def test_unnamed_tables(source):
    dataset = read(source)
    assert dataset.names == ("x0", "x1", "x2")
    assert_array_equal(values(dataset), X)
    assert read(dataset) is dataset


@pytest.mark.parametrize(
    "source",
    [
        FRAME,
        FRAME.to_dict("list"),
        FRAME.to_dict("records"),
        FRAME.to_records(index=False),
        FRAME.astype(str),
        FRAME.astype("category"),
        pa.table(FRAME),
    ],
)
def test_named_tables(source):
    dataset = read(source)
    assert dataset.names == ("a", "b", "c")
    assert_array_equal(values(dataset), X)


@pytest.mark.parametrize(
    "dtype",
    [
        *("int8", "uint64", "float16", "float32", "longdouble", ">f8", "bool", "object"),
        *("Int64", "Float32", "boolean", "int32[pyarrow]", "Sparse[float]"),
    ],
)
def test_every_numeric_dtype(dtype):
    series = pd.Series([1, 0, 0, 1, 1], name="a").astype(dtype)
    assert_array_equal(values(read(series)).ravel(), [1, 0, 0, 1, 1])


@pytest.mark.parametrize(
    "source",
    [
        pd.Series([1, None, 3], dtype="Int64"),
        pd.Series([Decimal(1), pd.NA, 3], dtype=object),
        pd.Series(["1", "n/a", 3.0]),
        np.ma.masked_equal([1, 2, 3], 2),
        [1, None, 3],
    ],
)
def test_missing_values_of_every_type(source):
    assert_array_equal(values(read(source)).ravel(), [1, np.nan, 3])


def test_polars():
    pl = pytest.importorskip("polars")
    days = pd.date_range("2024-01-01", periods=30).date.tolist()
    frame = pl.from_pandas(FRAME).with_columns(
        day=pl.Series(days), kind=pl.lit("u").cast(pl.Categorical), note=pl.lit("v")
    )
    for source in (frame.reverse(), frame.lazy()):
        assert read(source).names == ("a", "b", "c")
        assert_array_equal(values(read(source)), X)
    assert read(frame["b"]).names == ("b",)


def test_formats_are_known_by_content(tmp_path):
    FRAME.to_parquet(tmp_path / "a.bin")
    FRAME.to_excel(tmp_path / "b.xlsx")
    np.save(tmp_path / "c.npy", X)
    text = FRAME.to_csv(index=False)
    (tmp_path / "d.csv.gz").write_bytes(gzip.compress(text.encode()))
    with zipfile.ZipFile(tmp_path / "e.zip", "w") as archive:
        archive.writestr("inner.csv", text)
    np.savetxt(tmp_path / "f.txt", X, header="a b c")
    for source in [*tmp_path.iterdir(), io.StringIO(text), io.BytesIO(text.encode("utf-16"))]:
        dataset = read(source)
        assert_allclose(values(dataset), X, rtol=1e-14)
        assert dataset.names in [("a", "b", "c"), ("x0", "x1", "x2")]


@pytest.mark.parametrize("suffix", ["parquet", "xlsx", "npy", "csv.gz"])
def test_a_file_cut_short_is_refused(tmp_path, suffix):
    path = tmp_path / f"cut.{suffix}"
    writers = {"parquet": FRAME.to_parquet, "xlsx": FRAME.to_excel, "csv.gz": FRAME.to_csv}
    writers.get(suffix, lambda where: np.save(where, X))(path)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match=r"cut\..*damaged"):
        read(path)


def test_files_that_are_not_tables(tmp_path):
    np.save(tmp_path / "objects.npy", X.astype(object))
    np.savez(tmp_path / "arrays.npz", X, X)
    (tmp_path / "picture.png").write_bytes(bytes(range(256)) * 4)
    (tmp_path / "records.json").write_text(FRAME.to_json(orient="records"))
    (tmp_path / "empty.csv").touch()
    (tmp_path / "nothing").mkdir()
    for name, cause in {
        "objects.npy": "Python objects",
        "arrays.npz": "holds the arrays",
        "picture.png": "not text",
        "records.json": "JSON",
        "empty.csv": "empty",
        "absent.csv": "no such file",
        "nothing": "folder holds no files",
    }.items():
        with pytest.raises(InputError, match=cause):
            read(tmp_path / name)


def test_recordings_are_matched_by_name(tmp_path):
    FRAME[["c", "a", "b"]][10:].to_csv(tmp_path / "second.csv", index=False)
    dataset = read([FRAME[:10], tmp_path / "second.csv"])
    assert lengths(dataset) == [10, 20]
    assert_array_equal(values(dataset), X)
    with pytest.raises(InputError, match="recording 2 lacks 'c' and adds 'd'"):
        read([FRAME, FRAME.rename(columns={"c": "d"})])
    assert read([FRAME, FRAME[["b", "a"]]], columns=["a", "b"]).names == ("a", "b")
    assert lengths(read([X[:, 0], X[:20, 1]])) == [30, 20]
    assert lengths(read([X.tolist(), X.tolist()])) == [30, 30]


@pytest.mark.parametrize("source", [FRAME, Dataset.from_segments([X], "abc")])
def test_selection_and_codes(source):
    assert_array_equal(values(read(source, columns=["c", "a"])), X[:, [2, 0]])
    assert read(source, exclude="b").names == ("a", "c")
    assert np.argwhere(np.isnan(values(read(source, missing=X[4, 1])))).tolist() == [[4, 1]]


def test_a_code_matches_in_single_precision():
    table = np.array([[1, -999.9], [2, 3]], dtype=np.float32)
    assert np.isnan(values(read(table, missing=-999.9))[0, 1])


def test_an_unnamed_code_is_pointed_out():
    assert read(FRAME.mask(FRAME > 1.3, -999)).warnings[0].options == {"missing": -999}


def test_unnamed_series_are_chosen_by_number():
    assert read(X, columns=[2, 0]).names == ("x2", "x0")
    timed = np.column_stack([np.arange(30)[::-1], X])
    assert_array_equal(values(read(timed, time=0)), X[::-1])


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (X + 1j, {}, "complex"),
        (FRAME.assign(z=1j), {}, "'z' is complex"),
        (np.zeros((2, 3, 4)), {}, "3 dimensions"),
        (np.zeros((0, 3)), {}, "empty"),
        ([], {}, "empty"),
        (pd.DataFrame(), {}, "empty"),
        (None, {}, "NoneType"),
        ([[1, 2], [3]], {}, "same length"),
        (FRAME[["a", "b", "a"]], {}, "Duplicate column names: 'a'"),
        (pd.DataFrame({"who": ["x", "y", "z"]}), {}, "No numeric series.*'who'"),
        (FRAME, {"colums": ["a"]}, "Unknown option 'colums'. Did you mean 'columns'"),
        (FRAME, {"columns": ["A"]}, "Did you mean 'a'"),
        (FRAME, {"exclude": ["a", "b", "c"]}, "No numeric series"),
        (FRAME, {"header": "yes"}, "True or False"),
        (FRAME, {"skip_rows": -1}, "whole number"),
        (FRAME, {"decimal": ";"}, "decimal"),
        (FRAME.assign(who="x"), {"columns": ["a", "who"]}, "'who', row 0.*not a number"),
    ],
)
def test_refusals(source, options, message):
    with pytest.raises(InputError, match=message):
        read(source, **options)


def test_light_imports():
    code = (
        "import sys, cvxdag.data.options; assert 'numpy' not in sys.modules;"
        "import numpy, cvxdag.data as d; d.Design(d.read(numpy.random.rand(9, 2), log=True), 1);"
        "assert not {'pandas', 'pyarrow'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
    assert all(option.metadata["help"] for option in fields(ReadOptions))


@pytest.mark.parametrize(
    ("pattern", "delimiter", "header", "keys", "T"),
    [
        ("us_macro/*.csv", ",", 1, 2, 202),
        ("lingam_var/*.csv", ",", 0, 0, 998),
        ("sachs/*continuous.txt", "\t", 1, 0, 7465),
        ("feedback_fmri/sim-*.txt", "\t", 1, 0, 4990),
    ],
)
def test_public_data_reads_as_published(public_data, pattern, delimiter, header, keys, T):
    paths = sorted(public_data.glob(pattern))
    tables = [np.loadtxt(path, delimiter=delimiter, skiprows=header) for path in paths]
    dataset = read(paths)
    assert_array_equal(values(dataset), np.vstack(tables)[:, keys:])
    assert Design(dataset, 1).T == T
