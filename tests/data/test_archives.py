"""MATLAB, .npz and Stata files, folders, and the formats that are only named."""

import gzip

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from cvxdag.data import read
from cvxdag.errors import InputError
from tests.data.support import assert_holds, codes, led_by, pair, said

XY = pair(60)
UNNAMED = XY.set_axis(["x0", "x1"], axis=1)
WRITERS = {
    "mat": savemat,
    "npz": lambda path, arrays: np.savez(path, **arrays),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_named_arrays(tmp_path, kind):
    def written(**arrays):
        WRITERS[kind](path := tmp_path / f"a.{kind}", arrays)
        return path

    assert_holds(data := read(written(ts=XY.to_numpy(), rate=2.0)), UNNAMED)
    assert said(data, "from 'ts', without 'rate'")
    assert_holds(read(written(ts=XY.to_numpy(), names=["x", "y"])), XY)
    assert_holds(read(written(x=XY.x.to_numpy(), y=XY.y.to_numpy(), t=np.arange(60))), XY)
    path = written(net=np.eye(2), ts=XY.to_numpy())
    with pytest.raises(InputError, match=r"'net' \(2, 2\), 'ts' \(60, 2\)") as refusal:
        read(path)
    assert_holds(read(path, **refusal.value.args[0].options), UNNAMED)
    path.write_bytes(path.read_bytes()[:400])
    with pytest.raises(InputError):
        read(path)


def test_a_matrix_inside_a_struct(tmp_path):
    savemat(path := tmp_path / "a.mat", {"study": {"ts": XY.to_numpy(), "site": "Oslo"}})
    assert_holds(read(path), UNNAMED)


@pytest.mark.parametrize("version", [114, 118])
def test_stata(tmp_path, version):
    frame = led_by(XY, id=np.arange(60) // 30, date=pd.date_range("2020", periods=30).tolist() * 2)
    frame.to_stata(path := tmp_path / "a.dta", write_index=False, version=version)
    assert_holds(read(path), XY, [30, 30])
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(InputError, match="damaged"):
        read(path)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"$FL2@(#) IBM SPSS", r"SPSS.*read_sav\('a'\)"),
        (gzip.compress(b"RDX3\nX\n\0\0\0\3"), r"R workspace.*load\('a'\)"),
        (gzip.compress(b"X\n\0\0\0\3\0\4"), r"R object.*readRDS\('a'\)"),
        (b"MATLAB 7.3 MAT-file", "-v7"),
    ],
    ids=["SPSS", "RData", "rds", "MATLAB 7.3"],
)
def test_other_formats_are_named_with_the_line_that_converts_them(tmp_path, content, words):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=words):
        read(tmp_path / "a")


def test_a_folder_holds_recordings_in_natural_order(tmp_path):
    for number, start in (1, 0), (2, 20), (10, 40):
        part = XY[start : start + 20].assign(age=30 + number, arm="ab"[number % 2])
        part.to_csv(tmp_path / f"p{number}.csv", index=False)
    (tmp_path / "notes.md").write_text("Collected in May.")
    assert_holds(data := read(tmp_path), XY, [20] * 3)
    assert data.source.recordings == ("p1", "p2", "p10") and codes(data) == ["folder"]
    assert dict(data.source.traits) == {"arm": ("b", "a", "a"), "age": ("31", "32", "40")}
