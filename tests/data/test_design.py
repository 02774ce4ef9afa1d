import pickle
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cvxdag.core import memory
from cvxdag.data import Dataset, Design, blocks, read
from cvxdag.errors import InputError
from tests.data.support import noise, said, windows


@pytest.mark.parametrize("seed", range(60))
def test_agrees_with_windows_built_by_loops(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(blocks, "PIECE_CELLS", int(rng.choice([1, 20, 100, 2**19])))
    N, P = int(rng.integers(1, 5)), int(rng.integers(0, 4))
    sizes = rng.permutation([80, *rng.integers(1, 25, size=rng.integers(0, 5))])
    segments = [rng.normal(3, 2, size=(n, N)) for n in sizes]
    for segment in segments:
        segment[rng.random(segment.shape) < 0.03 * (seed % 2)] = np.nan
    intercept, standardize = map(bool, rng.integers(0, 2, size=2))

    design = Design(read(segments), P, intercept=intercept, standardize=standardize)

    Z, runs, lost = windows(segments, P)
    mean = Z.mean(axis=0) * intercept
    scale = Z[:, :N].std(axis=0) if standardize else np.ones(N)
    Zs = (Z - mean) / np.tile(scale, P + 1)
    assert (design.T, design.D, design.dropped) == (len(Z), N * (P + 1), lost)
    assert_allclose(design.mean, mean)
    assert_allclose(design.scale, scale)
    assert_allclose(design.rows(), Zs, atol=1e-12)
    assert_allclose(design.gram, Zs.T @ Zs / len(Z), atol=1e-12)
    assert_array_equal(design.gram, design.gram.T)
    assert design.gram.flags.c_contiguous
    assert_array_equal(design.stretch(), runs)
    padded = np.vstack([np.full((P, N), np.nan), segments[-1]])
    assert_array_equal(design.tail, padded[len(padded) - P :])


def test_an_offset_costs_no_accuracy(monkeypatch):
    monkeypatch.setattr(blocks, "PIECE_CELLS", 300)
    far = noise(2000, 3) + 1e9
    assert_allclose(Design(read(far), 2).gram, Design(read(far - 1e9), 2).gram, atol=1e-13)


@pytest.mark.parametrize("row", [0, -1])
def test_an_outlier_at_an_end_leaves_other_lags_exact(row):
    X = noise(300, 2)
    X[row, 0] = 1e10
    Z = windows([X], 2)[0]
    assert_allclose(Design(read(X), 2).gram[2:4, 2:4], np.cov(Z[:, 2:4].T, bias=True))


def test_missing_cells_drop_only_their_windows():
    X = noise(200, 4)
    X[10:200:19, 2] = np.nan
    design = Design(read(X), 2)
    assert (design.T, design.dropped) == (168, 30)
    assert said(design, "Dropped 30 of 198 windows for missing cells (10 in 'x2')")


def test_truncated_keeps_the_windows():
    X = noise(50, 3)
    X[20, 0] = np.nan
    full = Design(read(X), 3, standardize=True)
    short = full.truncated(1)
    assert (short.P, short.D, short.T, full.P) == (1, 6, full.T, 3)
    assert_array_equal(short.rows(), full.rows()[:, :6])
    assert_allclose(short.gram, short.rows().T @ short.rows() / short.T)
    assert_array_equal(short.stretch(), full.stretch())
    assert_array_equal(short.tail, X[-1:])
    assert full.truncated(0).tail.shape == (0, 3)
    with pytest.raises(InputError, match="limit is 3"):
        full.truncated(4)


@pytest.mark.parametrize("intercept", [True, False])
def test_with_rows_is_a_design_on_those_windows(intercept):
    X = 5 + 3 * noise(80, 2)
    design = Design(read(X), 1, intercept=intercept, standardize=True)
    part = design.with_rows(design.rows()[:30])
    Z = windows([X], 1)[0][:30]
    assert_allclose(part.mean, Z.mean(axis=0) * intercept)
    assert_allclose(part.rows() * np.tile(design.scale, 2) + part.mean, Z)
    assert_allclose(part.gram, part.rows().T @ part.rows() / 30)
    assert (part.T, design.T, len(part.stretch())) == (30, 79, 30)
    assert part.truncated(0).rows().shape == (30, 2)
    with pytest.raises(InputError, match="shape"):
        design.with_rows(X)


def test_pickles_and_is_its_own_key():
    design = Design(read(noise(20, 2)), 1)
    twin = pickle.loads(pickle.dumps(design))
    assert_array_equal(twin.rows(), design.rows())
    assert len(weakref.WeakKeyDictionary({design: 1, twin: 2})) == 2


def test_the_callers_array_is_neither_changed_nor_followed():
    X = np.exp(noise(30, 2))
    before = X.copy()
    Design(read(X, log=True, difference=True, detrend=True, missing=X[3, 0]), 1)
    assert_array_equal(X, before)
    design = Design(read(X), 0, intercept=False)
    X[:] = 0
    assert_array_equal(design.rows(), before)


def test_one_series_and_fewer_rows_than_regressors_are_valid():
    assert Design(read(noise(10)), 2).gram.shape == (3, 3)
    assert Design(read(noise(6, 8)), 2).T == 4


def spoiled(column):
    X = noise(40, 3)
    X[:, 1] = column
    return Dataset.from_segments([X], ["a", "b", "c"])


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (0.1, "Constant.*'b'"),
        (0.0, "Constant.*'b'"),
        (np.resize([0.1 + 0.2, 0.3], 40), "Constant.*'b'"),
        (np.eye(40)[-1], "Constant.*'b'"),
        (np.where(np.arange(40) == 7, np.inf, noise(40)), "Infinite.*'b'"),
        (1e200 * noise(40), "'b'.*overflow"),
        (1e-200 * noise(40), "'b'.*underflow"),
        (np.nan, "Too few rows.*40 in 'b'"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_bad_column_is_named(column, message):
    with pytest.raises(InputError, match=message):
        Design(spoiled(column), 1)


@pytest.mark.parametrize("lags", [-1, 1.5, 2.0, True, "2", None, 10**6])
def test_bad_lags(lags):
    with pytest.raises(InputError, match="lags"):
        Design(read(noise(20, 2)), lags)


def test_a_transposed_table_gets_a_hint():
    with pytest.raises(InputError, match=r"Too few rows.*transposed"):
        Design(read(noise(3, 200)), 2)
    assert said(Design(read(noise(8, 200)), 1), "transposed")
    with pytest.raises(InputError, match=r"limit is 10,000.*GB.*transposed"):
        read(np.zeros((2, 20_000)))


def test_memory_is_checked_against_the_control_group(tmp_path, monkeypatch):
    (tmp_path / "job").mkdir()
    (tmp_path / "membership").write_text("0::/job\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "job/memory.max").write_text("100000000\n")
    (tmp_path / "job/memory.current").write_text("70000000\n")
    (tmp_path / "job/memory.stat").write_text("anon 5\ninactive_file 20000000\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    with pytest.raises(InputError, match=r"needs about 1.60 GB.*0.05 GB is free"):
        Design(read(noise(20, 1000)), 9)
    with pytest.raises(InputError, match="Holding all"):
        Design(read(noise(200_000, 2)), 20).rows()


def test_takes_only_a_dataset():
    with pytest.raises(TypeError, match="read"):
        Design(noise(10, 2), 1)
