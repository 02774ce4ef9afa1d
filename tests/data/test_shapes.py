"""Tables that are long, turned, stacked, split over files, or headed in unusual ways."""

import io

import numpy as np
import pandas as pd
import pytest

from cvxdag.data import read
from cvxdag.errors import InputError
from tests.data.support import assert_holds, codes, led_by, lengths, noise, pair, said, saved

XY = pair(60)
DAYS = pd.bdate_range("2022-01-03", periods=60, name="Date")
MONTHS = pd.date_range("1990-01-01", periods=60, freq="MS")
WIDE = led_by(XY, date=DAYS)
BODY = XY.to_csv(sep=" ", header=False, index=False)


@pytest.mark.parametrize(
    "label", ["variable", "unique_id", "series_id", "ticker", "station", "item_id"]
)
@pytest.mark.parametrize("value", ["value", "y"])
def test_a_long_table_is_pivoted(label, value):
    long = WIDE.melt("date", var_name=label, value_name="_").rename(columns={"_": value})
    for rows in (
        long,
        long.sort_values("date", kind="stable"),
        long.set_index(["date", label]).reset_index(),
    ):
        assert_holds(dataset := read(saved(rows)), XY)
        assert codes(dataset) == ["pivot"] and said(dataset, "Pivoted")
    assert not read(long, pivot=label).warnings
    assert_holds(read(long, columns=["y", "x"]), XY[["y", "x"]])
    assert_holds(read(long, pivot=label, exclude="x"), XY[["y"]])


def test_long_tables_with_recordings_several_values_or_no_time():
    panel = pd.concat([WIDE[:40].assign(country="Peru"), WIDE[20:].assign(country="Chad")])
    long = panel.melt(["country", "date"], var_name="indicator")
    assert_holds(read(long), panel[["x", "y"]], [40, 40])
    prices = pd.concat([WIDE.assign(ticker="A"), WIDE.assign(ticker="B", x=XY.y)])
    expected = pd.DataFrame({"x_A": XY.x, "x_B": XY.y, "y_A": XY.y, "y_B": XY.y})
    assert_holds(read(prices), expected)
    assert_holds(read(XY.melt(var_name="series_id")), XY)
    holed = WIDE.melt("date").drop(7)
    assert_holds(read(holed), XY.assign(x=XY.x.mask(XY.index == 7)))
    with pytest.raises(InputError, match="Duplicate time stamps for 'x': 2022-01-03"):
        read(pd.concat([holed, holed[:1]], ignore_index=True))


def test_people_with_one_series_stay_recordings():
    long = led_by(XY, t=np.arange(60)).melt("t", var_name="subject")
    assert lengths(read(long)) == [60, 60]


def test_files_of_different_series_are_joined(tmp_path):
    paths = [tmp_path / "AAA.csv", tmp_path / "BBB.parquet"]
    WIDE[["date", "x"]][:50].to_csv(paths[0], index=False)
    WIDE[["date", "y"]][5:].drop(20).to_parquet(paths[1])
    expected = XY.assign(y=XY.y.mask(XY.index == 20))[5:50]
    assert_holds(dataset := read(paths), expected)
    assert codes(dataset) == ["join"] and not read(paths, join=True).warnings
    assert_holds(read(paths, columns=["y", "x"]), expected[["y", "x"]])


def test_files_of_one_name_at_the_same_dates_are_not_pooled(tmp_path):
    paths = [tmp_path / "AAA.csv", tmp_path / "BBB.csv"]
    for path, name in zip(paths, "xy", strict=True):
        led_by(pd.DataFrame({"Open": -XY[name], "Close": XY[name]}), Date=DAYS).to_csv(
            path, index=False
        )
    for options in ({}, {"columns": "Close"}):
        with pytest.raises(InputError, match=r"cover the same times.*join=True"):
            read(paths, **options)
    assert_holds(
        read(paths, join=True, columns="Close"), XY.set_axis(["Close_AAA", "Close_BBB"], axis=1)
    )
    assert lengths(read(paths, join=False)) == [60, 60]
    assert codes(read([WIDE, WIDE])) == ["join"] and codes(read([WIDE[:30], WIDE[30:]])) == []


@pytest.mark.parametrize(
    "order",
    [
        ["date_x", "x", "date_y", "y"],
        ["date_x", "date_y", "x", "y"],
        ["x", "date_x", "y", "date_y"],
    ],
)
def test_series_are_placed_by_their_own_dates(order):
    own = {
        "date_x": DAYS[:-1],
        "x": XY.x[:-1].to_numpy(),
        "date_y": DAYS[1:],
        "y": XY.y[1:].to_numpy(),
    }
    dataset = read(saved(pd.DataFrame(own)[order]))
    expected = XY.copy()
    expected.loc[59, "x"] = expected.loc[0, "y"] = np.nan
    assert_holds(dataset, expected)
    assert "first differ on line 2" in dataset.warnings[0]
    assert not read(pd.DataFrame(own | {"date_y": DAYS[:-1]})[order]).warnings


def test_other_dates_that_differ_are_pointed_out():
    dataset = read(
        saved(WIDE.assign(published=DAYS.where(np.arange(60) < 9, DAYS + pd.Timedelta(days=1))))
    )
    assert_holds(dataset, XY)
    assert "'published' differs from the time on line 11" in dataset.warnings[0]


@pytest.mark.parametrize(
    "heads",
    [
        MONTHS.strftime("%Y-%m "),
        MONTHS.strftime("%b-%y"),
        [f"{y} [YR{y}]" for y in range(1960, 2020)],
        range(2019, 1959, -1),
    ],
)
def test_a_table_with_dates_across_is_transposed(heads):
    wide = XY.T.set_axis(heads, axis=1).rename_axis("freq,geo\\TIME_PERIOD").reset_index()
    wide.insert(0, "unit", "PC")
    dataset = read(saved(wide, sep="\t"))
    assert_holds(dataset, XY[::-1] if isinstance(heads, range) else XY)
    assert "transposed" in codes(dataset)


def test_transposing_on_request():
    for source in (XY.T, saved(XY.T, index=True, header=False)):
        assert_holds(read(source, transposed=True), XY)
    assert_holds(read(XY.to_numpy().T, transposed=True), XY.set_axis(["x0", "x1"], axis=1))


def test_a_grid_of_years_and_months_is_one_series():
    grid = pd.DataFrame(noise(10, 12), columns=MONTHS[:12].strftime("%b").str.upper())
    dataset = read(led_by(grid, YEAR=np.arange(1950, 1960)).assign(ANN=grid.mean(axis=1)))
    assert_holds(dataset, pd.DataFrame({"value": grid.to_numpy().ravel()}))


@pytest.mark.parametrize(
    ("top", "body", "names"),
    [
        ("# station means\n#  decimal  monthly  mean\n", 4, ("x0", "x1", "x2", "x3")),
        ("# signals after band pass filter\n", 5, ("x0", "x1", "x2", "x3", "x4")),
        ("# two words\n", 3, ("x0", "x1", "x2")),
        ("#2001\t#2002\t#2101\n", 3, ("2001", "2002", "2101")),
        ("#a b c\n", 3, ("a", "b", "c")),
        ("## a b c\n", 3, ("a", "b", "c")),
    ],
)
def test_a_comment_is_a_header_only_if_it_fits(top, body, names):
    frame = pd.DataFrame(noise(30, body).round(3), columns=names)
    text = frame.to_csv(sep="\t" if "\t" in top else " ", header=False, index=False)
    assert_holds(read(io.StringIO(top + text)), frame)


def test_years_and_months_without_names():
    text = saved(led_by(XY, year=MONTHS.year, month=MONTHS.month), sep=" ", header=False).read()
    assert_holds(
        read(io.StringIO("#  decimal  monthly  mean\n" + text)), XY.set_axis(["x2", "x3"], axis=1)
    )


@pytest.mark.parametrize("rows", ["Transform:,5,6\n", "factors,1,0\ntransform,5,2\n"])
def test_rows_of_codes_are_skipped(rows):
    head, _, body = saved(led_by(XY, sasdate=MONTHS.strftime("%m/%d/%Y"))).read().partition("\n")
    text = f"{head}\n{rows}{body}"
    for source in (io.StringIO(text), pd.read_csv(io.StringIO(text))):
        assert_holds(dataset := read(source), XY)
        assert said(dataset, "holds codes")


@pytest.mark.parametrize("blank", ["", ",,"])
@pytest.mark.parametrize(("first", "extra"), [(18, {}), (60, {}), (12, {"z": 1.5})])
def test_only_the_first_of_two_tables_is_read(blank, first, extra):
    monthly = XY[:first].set_axis(MONTHS[:first].strftime("%Y%m")).to_csv()
    yearly = (2 * XY).assign(**extra).set_axis(range(1950, 2010))
    text = f"Factor returns\n\n{monthly}{blank}\n Annual figures \n{yearly.to_csv()}\nCopyright\n"
    assert_holds(dataset := read(io.StringIO(text)), XY[:first])
    assert_holds(read(io.StringIO(text), **dataset.warnings[0].options), yearly)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("kept", [[0, 1, 2, 3], [0, 2], [0, 1]])
def test_a_header_of_several_rows(tmp_path, suffix, kept):
    levels = pd.MultiIndex.from_product(
        [["Close", "Open"], ["AAA", "BBB"]], names=["Price", "Ticker"]
    )
    frame = pd.DataFrame(noise(60, 4).round(2), DAYS, levels).iloc[:, kept]
    getattr(frame, "to_" + suffix.replace("xlsx", "excel"))(tmp_path / f"t.{suffix}")
    expected = frame.set_axis(["_".join(name) for name in frame.columns], axis=1)
    assert_holds(read(tmp_path / f"t.{suffix}"), expected)
    assert_holds(read(frame), expected)


def test_yes_and_no_are_numbers_when_asked_for():
    frame = XY.assign(promo=np.where(XY.x > 0, "Yes", "no"))
    (note,) = read(frame).notes
    assert_holds(read(frame, **note.options), XY.assign(promo=XY.x > 0))
