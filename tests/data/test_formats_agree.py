"""The same table gives the same dataset from every library and every kind of file."""

import bz2
import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet as pq
import pytest

from cvxdag.data import read
from cvxdag.data.formats import dataframes, delimited, files
from cvxdag.errors import InputError
from tests.data.support import assert_holds, codes, lengths, pair

pl = pytest.importorskip("polars")
dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

XY = pair(60)
CLOCKS = {
    "days": lambda k: {"date": pd.date_range("2021-01-13", periods=99)[k]},
    "business days": lambda k: {"date": pd.bdate_range("2021-01-13", periods=99)[k]},
    "month ends": lambda k: {"date": pd.date_range("2001", periods=99, freq="ME")[k]},
    "periods": lambda k: {"when": pd.period_range("2001", periods=99, freq="Q")[k]},
    "zoned hours": lambda k: {
        "time": pd.date_range("2021-10-30", periods=99, freq="h", tz="Europe/Rome")[k]
    },
    "years": lambda k: {"year": 1900 + k},
    "seconds": lambda k: {"time": 0.25 * k},
    "year and month": lambda k: {"year": 1990 + k // 12, "month": k % 12 + 1},
    "date and hour": lambda k: {
        "date": pd.date_range("2021-05-13", periods=9)[k // 24],
        "HE": k % 24 + 1,
    },
}


def drawn(rng, clock):
    """Return a table, the series that it holds in time order, and the sizes of their segments."""
    parts, sizes = [], []
    recordings = rng.integers(1, 4)
    for name in ["s1", "s2", "s3"][:recordings]:
        rows, hole = rng.integers(50, 70), rng.integers(15, 30)
        gap = rng.choice([0, 1, 3])
        steps = np.arange(rows) + gap * (np.arange(rows) >= hole)
        sizes += [hole, rows - hole] if gap else [rows]
        series = {"x": rng.normal(size=rows).round(4), "y": (1e6 + rng.normal(size=rows)).round(4)}
        series["y"][rng.integers(1, rows - 1)] = np.nan
        parts.append(
            pd.DataFrame(
                ({"subject": name} if recordings > 1 else {}) | CLOCKS[clock](steps) | series
            )
        )
    truth, keys = pd.concat(parts)[["x", "y"]], list(parts[0].columns[:-2])
    order = rng.choice(["in order", "newest first", "shuffled", "interleaved"])
    if order in ("newest first", "shuffled"):
        parts = [
            p[::-1] if order == "newest first" else p.iloc[rng.permutation(len(p))] for p in parts
        ]
    frame = pd.concat(parts, ignore_index=True)
    if order == "interleaved":
        frame = frame.sort_values(
            [key for key in keys if key != "subject"], kind="stable", ignore_index=True
        )
    return (frame.set_index(keys) if rng.random() < 0.5 else frame), truth, sizes


def sources(frame, folder):
    indexed = frame.index.names != [None]
    flat = frame.reset_index() if indexed else frame
    # Polars and workbooks have no periods, and workbooks no zones.
    text = flat.astype(
        {
            name: str
            for name in flat
            if isinstance(flat[name].dtype, pd.PeriodDtype | pd.DatetimeTZDtype)
        }
    )
    frame.to_csv(folder / "t.csv", index=indexed)
    frame.to_parquet(folder / "t.parquet")
    (text.set_index(frame.index.names) if indexed else text).to_excel(
        folder / "t.xlsx", index=indexed
    )
    yield from (frame, pl.from_pandas(text if "when" in flat else flat), *sorted(folder.iterdir()))
    yield dd.from_pandas(flat if frame.index.nlevels > 1 else frame, npartitions=3, sort=False)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("clock", CLOCKS)
def test_every_format_gives_the_table_that_was_drawn(clock, seed, tmp_path, monkeypatch):
    frame, truth, sizes = drawn(np.random.default_rng([seed, list(CLOCKS).index(clock)]), clock)
    if seed % 2:
        monkeypatch.setattr(files, "HELD_BYTES", 1000)
        monkeypatch.setattr(delimited, "CHUNK_CHARACTERS", 2000)
        monkeypatch.setattr(dataframes, "BATCH_CELLS", 1)
    expected = read(frame)
    with dask.config.set(scheduler="synchronous"):
        for source in sources(frame, tmp_path):
            assert_holds(dataset := read(source), truth, sizes)
            assert codes(dataset) == codes(expected)
            assert (dataset.source.following(3) == expected.source.following(3)).all()


@pytest.mark.parametrize("held", [10**6, 100])
def test_an_index_that_parquet_keeps_as_a_range(tmp_path, monkeypatch, held):
    monkeypatch.setattr(files, "HELD_BYTES", held)
    XY[::-1].set_axis(pd.RangeIndex(1999, 1939, -1, name="year")).to_parquet(tmp_path / "t")
    assert pq.read_schema(tmp_path / "t").names == ["x", "y"]
    for source in (tmp_path / "t", pq.read_table(tmp_path / "t")):
        assert_holds(read(source), XY)


def test_periods_in_parquet(tmp_path):
    XY.set_axis(pd.bdate_range("2020-01-01", periods=60).to_period("D")).to_parquet(tmp_path / "t")
    assert_holds(read(tmp_path / "t"), XY)


@pytest.mark.parametrize("blocksize", [None, 9000])
def test_dask_shows_the_rows_that_a_filter_took(tmp_path, blocksize):
    frame = pair(3000).assign(x=lambda table: table.x.mask(table.index % 97 == 50, 9.0))
    frame.to_csv(tmp_path / "t.csv", index=False)
    found = read(dd.read_csv(tmp_path / "t.csv", blocksize=blocksize).query("x < 9"))
    assert_holds(found, frame.query("x < 9"), [50, *[96] * 30, 39])
    assert lengths(read(dd.read_csv(tmp_path / "t.csv", blocksize=blocksize))) == [3000]


@pytest.mark.skipif(not hasattr(pl, "Int128"), reason="this Polars has no such type")
def test_the_widest_integers_of_polars():
    frame = XY.assign(y=(XY.y * 100).astype(int))
    assert_holds(read(pl.from_pandas(frame).with_columns(pl.col("y").cast(pl.Int128))), frame)


@pytest.mark.parametrize("level", [1, 5])
def test_every_level_of_bzip2(level):
    assert_holds(read(io.BytesIO(bz2.compress(XY.to_csv(index=False).encode(), level))), XY)


@pytest.mark.parametrize(("place", "bits", "cause"), [(6, 1, "password"), (8, 9, "method")])
def test_a_zip_that_cannot_be_opened(place, bits, cause):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("t.csv", XY.to_csv())
    content = bytearray(stream.getvalue())
    content[place] = content[content.rfind(b"PK\x01\x02") + place + 2] = bits
    with pytest.raises(InputError, match=cause):
        read(io.BytesIO(content))


def workbook(rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(stream := io.BytesIO())
    return io.BytesIO(stream.getvalue())


@pytest.mark.parametrize(
    ("rows", "cell"),
    [
        ([["x", "y", "z"], *([*row, "=A2*B2"] for row in XY.values.tolist())], "C2"),
        ([["x", "y"], *XY.values[:9].tolist(), ["=A10", "=B10"], *XY.values.tolist()], "A11"),
        ([["date", "x"], [datetime.date(2020, 1, 1), 1.5], *(["=A2+1", x] for x in XY.x)], "A3"),
    ],
)
def test_a_formula_with_no_saved_value_is_refused(rows, cell):
    with pytest.raises(InputError, match=f"Cell {cell} holds the formula"):
        read(workbook(rows))


def test_formulas_outside_the_series_do_no_harm():
    rows = [["x", "y", "z"], *([*row, "=A2*B2"] for row in XY.values.tolist())]
    assert_holds(read(workbook(rows), exclude="z"), XY)
    totals = [["x", "y"], *XY.values.tolist(), ["Total", "=SUM(B2:B61)"]]
    assert_holds(read(workbook(totals)), XY)


def test_merged_cells_stand_for_each_of_their_rows():
    names = ["s1", *[None] * 29, "s2", *[None] * 29]
    rows = [
        ["subject", "x", "y"],
        *([name, *row] for name, row in zip(names, XY.values.tolist(), strict=True)),
    ]
    assert_holds(read(workbook(rows, ["A2:A31", "A32:A61"])), XY, [30, 30])
