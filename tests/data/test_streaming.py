import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from cvxdag.data import Design, blocks, read
from cvxdag.data.formats import dataframes as frames, delimited, files
from cvxdag.errors import InputError
from tests.data.support import assert_same_design, lengths, noise, said

X = np.exp(noise(600, 3))
X[[5, 200, 201], 1] = np.nan
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])
DAYS = pd.bdate_range("2020-01-01", periods=700).delete(np.r_[100:150, 400:450])
IN_ORDER = {
    "no keys": FRAME,
    "gaps": FRAME.assign(date=DAYS),
    "restarts": FRAME.assign(t=np.r_[0:250, 0:100, 0:250]),
    "ids": FRAME.assign(subject=np.repeat(["u", "v", "w"], 200)),
    "ids and time": FRAME.assign(run=np.repeat([3, 1, 2], 200), t=np.r_[5:205, 0:200, 9:209]),
}
OUT_OF_ORDER = {
    "backwards": IN_ORDER["gaps"][::-1],
    "late swap": IN_ORDER["gaps"].iloc[np.r_[0:500, 550:600, 500:550]],
    "interleaved": FRAME.assign(run=np.tile([1, 2], 300), t=np.repeat(np.arange(300), 2)),
    "finer later": FRAME.assign(t=np.r_[0:600:2, 600:900]),
}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(files, "HELD_BYTES", 3000)
    monkeypatch.setattr(delimited, "CHUNK_CHARACTERS", 4000)
    monkeypatch.setattr(frames, "BATCH_CELLS", 1)


@pytest.mark.parametrize("kind", IN_ORDER | OUT_OF_ORDER)
@pytest.mark.parametrize("form", ["csv", "parquet"])
@pytest.mark.parametrize("options", [{}, {"log": True, "difference": ["a"], "detrend": True}])
def test_a_streamed_file_gives_the_answer_in_memory(tmp_path, kind, form, options):
    frame = (IN_ORDER | OUT_OF_ORDER)[kind].reset_index(drop=True)
    getattr(frame, f"to_{form}")(tmp_path / "long", index=False)
    streamed, held = read(tmp_path / "long", **options), read(frame, **options)
    assert isinstance(streamed.blocks, tuple) == (kind in OUT_OF_ORDER)
    assert lengths(streamed) == lengths(held)
    assert_same_design(pickle.loads(pickle.dumps(Design(streamed, 2))), Design(held, 2))
    np.testing.assert_allclose(streamed.restore.apply(X[:2]), held.restore.apply(X[:2]))


def test_long_npy_files_as_recordings(tmp_path):
    np.save(tmp_path / "long.npy", X)
    dataset = read([tmp_path / "long.npy"] * 2, exclude="x0")
    assert not isinstance(dataset.blocks, tuple)
    assert_same_design(Design(dataset, 3), Design(read([X, X], exclude="x0"), 3))


def test_late_faults_are_reported(tmp_path):
    path = tmp_path / "long.csv"
    lines = FRAME.to_csv(index=False).splitlines()
    path.write_text("\n".join([*lines, "Total,1,2"]))
    design = Design(read(path), 1)
    assert said(design, "1 line below the table")
    path.write_text("\n".join([*lines[:500], "1,oops,2", *lines[500:]]))
    with pytest.raises(InputError, match="changed since it was read"):
        design.rows()
    with pytest.raises(InputError, match=r"long\.csv: Column 'b', line 501: 'oops'"):
        Design(read(path), 1)


def test_memory_does_not_grow_with_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(frames, "BATCH_CELLS", 10_000)
    monkeypatch.setattr(blocks, "PIECE_CELLS", 10_000)
    peaks = []
    for rows in (10_000, 10_000, 200_000):
        frame = pd.DataFrame(noise(rows, 4), columns=list("abcd")).assign(t=np.arange(rows))
        frame.to_parquet(tmp_path / "long", row_group_size=5000)
        tracemalloc.start()
        assert rows - 2 == Design(read(tmp_path / "long"), 2).T
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 2 * peaks[1]
