"""Inputs that are too large are refused with their cause, before they are taken apart."""

import io

import numpy as np
import pytest

from cvxdag.data import limits, read
from cvxdag.data.formats import dataframes, delimited
from cvxdag.errors import InputError
from tests.data.support import noise, pair


@pytest.mark.parametrize(("rows", "line"), [(0, 1), (5, 7), (3000, 3002)])
@pytest.mark.parametrize("cell", ["1.5,", "1.5 ", "abcd"])
def test_a_line_that_is_too_long(monkeypatch, rows, line, cell):
    monkeypatch.setattr(delimited, "LONGEST_LINE", 5000)
    monkeypatch.setattr(delimited, "CHUNK_CHARACTERS", 2500)
    above = pair(rows).to_csv(index=False) if rows else ""
    with pytest.raises(InputError, match=f"Line {line} is longer than 5,000"):
        read(io.StringIO(above + cell * 2000))


def test_too_many_series_are_refused_unread(monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "MAX_SERIES", 10)
    monkeypatch.setattr(delimited, "MAX_SERIES", 10)
    monkeypatch.delattr(delimited, "find_layout")
    monkeypatch.delattr(dataframes, "ParquetStream")
    wide = pair(200).T.add_prefix("s")
    wide.to_csv(tmp_path / "t.csv", index=False)
    wide.to_parquet(tmp_path / "t.parquet", index=False)
    np.save(tmp_path / "t.npy", noise(2, 200))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=r"There are 200 series.*2 rows.*transposed=True"):
            read(path)


def test_an_array_that_claims_more_than_any_memory():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**15, 50)}
    np.lib.format.write_array_header_1_0(stream := io.BytesIO(), header)
    with pytest.raises(InputError, match="does not fit in memory, or the file is cut short"):
        read(io.BytesIO(stream.getvalue()))
