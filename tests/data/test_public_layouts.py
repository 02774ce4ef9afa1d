"""Made-up series, laid out as public sources lay theirs out. Each reads as the table it holds."""

import io

import numpy as np
import pandas as pd
import pytest

from cvxdag.data import read
from cvxdag.errors import InputError
from tests.data.support import assert_holds, codes, led_by, lengths, pair, saved

XY, ROWS = pair(168), np.arange(168)
HOURS, TENS, DAYS, WEEKS, MONTHS, QUARTERS = (
    pd.date_range(start, periods=168, freq=freq)
    for start, freq in [
        *[("2024-04-27", "h"), ("2024-04-13", "10min"), ("2020-11-05", "D")],
        *[("2019-01-07", "W-MON"), ("1990-01-01", "MS"), ("1950-01-01", "QS")],
    ]
)
DATE, HOUR = HOURS.strftime("%Y-%m-%d"), pd.Timedelta(hours=1)
GERMAN = "Januar Februar März April Mai Juni Juli August September Oktober November Dezember"
SEASONS = "DJF JFM FMA MAM AMJ MJJ JJA JAS ASO SON OND NDJ"
MONATE = np.array(GERMAN.split())

TIMES = {
    "24:00": {"time": [f"{t:%Y-%m-%d} {t.hour + 1:02}:00" for t in HOURS]},
    "24:00, month first": {"time": [f"{t:%m/%d/%Y} {t.hour + 1:02}:00" for t in HOURS]},
    "spans": {"MTU": [f"{t:%d.%m.%Y %H:%M} - {t + HOUR:%d.%m.%Y %H:%M}" for t in HOURS]},
    "halves": {"period": [f"{1900 + k // 2}-S{k % 2 + 1}" for k in ROWS]},
    "fiscal years": {"year": [f"{1850 + k}/{(51 + k) % 100:02}" for k in ROWS]},
    "packed weeks": {"week": WEEKS.strftime("%G%V")},
    "German dates": {"Datum": [f"{t.day}. {MONATE[t.month - 1]} {t.year}" for t in DAYS]},
    "German months": {"Jahr": MONTHS.year, "Monat": MONATE[MONTHS.month - 1]},
    "running seasons": {"SEAS": SEASONS.split() * 14, "YR": MONTHS.year},
    "seasons": {"year": QUARTERS.year, "Season": ["Winter", "Spring", "Summer", "Fall"] * 42},
    "unknown seasons": {"year": QUARTERS.year, "season": ["Zima", "Wiosna", "Lato", "Jesien"] * 42},
    "two-digit years": {"YY": MONTHS.year % 100, "MM": MONTHS.month},
    "unknown parts": {"dzien": DAYS.day, "miesiac": DAYS.month, "rok": DAYS.year},
    "milliseconds": {"sec": ROWS // 10, "ms": ROWS % 10 * 100},
    "AM and PM apart": {"date": DATE, "time": HOURS.strftime("%I:%M"), "m": HOURS.strftime("%p")},
    # Sorting any of the following by its stamps would spoil rows that are in order.
    "water years": {"year": MONTHS.year, "month": (MONTHS.month + 8) % 12 + 1},
    "gas days": {"date": DATE, "hour": (HOURS.hour + 6) % 24},
    "midnight last": {"date": DATE, "time": [f"{(h + 1) % 24:02}:00" for h in HOURS.hour]},
    "midnight last, in one": {"time": [f"{t:%Y-%m-%d} {(t.hour + 1) % 24:02}:00" for t in HOURS]},
    "Sunday first": {"week": ROWS // 7, "day": DAYS[3:10].strftime("%a").tolist() * 24},
}


@pytest.mark.parametrize("kind", TIMES)
def test_the_time_is_read_in_either_order(kind):
    frame = led_by(XY, **TIMES[kind])
    assert_holds(dataset := read(saved(frame)), XY)
    assert not dataset.warnings
    assert_holds(read(saved(frame.drop([100, 101]))), XY.drop([100, 101]), [100, 66])
    if kind != "unknown seasons":
        assert_holds(dataset := read(saved(frame[::-1])), XY)
        assert codes(dataset) == ["order"]


def test_a_day_that_starts_at_six_may_begin_at_any_row():
    frame = led_by(XY, **TIMES["gas days"])
    for start in (3, 18, 20):
        assert_holds(read(frame[start:].reset_index(drop=True)), XY[start:])
    twice = pd.concat([frame.assign(site="u"), frame[20:].assign(site="v")], ignore_index=True)
    assert_holds(read(twice), pd.concat([XY, XY[20:]]), [168, 148])


@pytest.mark.parametrize(
    "parts", [("year", "month", "day", "hour"), ("day", "month", "year", "hour")]
)
def test_the_parts_of_a_date_need_no_names(parts):
    frame = led_by(XY, **{part: getattr(HOURS, part) for part in parts})
    assert_holds(read(saved(frame, header=False)), XY.set_axis(["x4", "x5"], axis=1))


def test_a_clock_that_restarts_is_not_unrolled():
    frame = led_by(XY, subject=ROWS // 84, day=ROWS % 42 // 6, beep=ROWS % 6)
    assert_holds(read(frame), XY, [42] * 4)


def test_a_year_that_is_written_once():
    years = np.where(QUARTERS.quarter == 1, QUARTERS.year.astype(str), "")
    assert_holds(read(saved(led_by(XY, year=years, quarter=QUARTERS.quarter))), XY)


def test_a_time_that_cannot_be_read_is_a_warning():
    dataset = read(led_by(XY, when=[f"dekad {k % 36} of {2000 + k // 36}" for k in ROWS]))
    assert_holds(dataset, XY)
    assert dataset.warnings[0].options == {"time": False}


def test_a_counter_that_starts_again_with_each_id():
    frame = led_by(XY, engine=ROWS // 56 + 1, cycle=ROWS % 56 + 1)
    assert_holds(read(saved(frame)), XY, [56] * 3)
    assert lengths(read(saved(frame, header=False))) == [56] * 3


@pytest.mark.parametrize(
    ("label", "time", "count", "level"),
    [("gvkey", 1900, 4, 0), ("unknown", 1900, 3, 0), ("unknown", 1900, 4, 50), ("k2", 0, 4, 0)],
)
def test_firms_that_take_turns_are_no_finer_time(label, time, count, level):
    firm = ROWS % count + 1
    series = XY.add(level * firm, axis=0)
    frame = led_by(series, **{"year" if time else "t": time + ROWS // count, label: firm})
    assert_holds(read(frame), series.iloc[np.argsort(firm, kind="stable")], [168 // count] * count)


@pytest.mark.parametrize(
    ("label", "value", "rest"),
    [
        ("REF_AREA", "OBS_VALUE", {"FREQ": "M", "UNIT_MULT": 6, "DECIMALS": 2}),
        ("SUBJECT", "Value", {"LOCATION": "AUS", "Flags": None}),
        ("Entity", "GDP", {}),
        ("parameter", "reading", {"unit": "ppm", "latitude": 3.2, "longitude": 4.5}),
    ],
)
def test_what_only_describes_a_series_is_not_pivoted(label, value, rest):
    long = led_by(XY, TIME=MONTHS).melt("TIME", var_name=label, value_name=value).assign(**rest)
    assert_holds(dataset := read(saved(long)), XY)
    assert codes(dataset) == ["pivot"]


@pytest.mark.parametrize(
    ("names", "times"),
    [(["Date", "Date"], DAYS), (["year_x", "year_y"], 1800 + ROWS), (["t1", "t2"], ROWS / 2)],
)
def test_series_with_times_of_their_own(names, times):
    own = pd.DataFrame({0: times[:-1], 1: XY.x[:-1].values, 2: times[1:], 3: XY.y[1:].values})
    expected = XY.copy()
    expected.loc[167, "x"] = expected.loc[0, "y"] = np.nan
    assert_holds(read(saved(own, header=[names[0], "x", names[1], "y"])), expected)


def test_columns_that_are_not_series_may_share_a_name():
    frame = led_by(XY, time=HOURS).assign(a="R", b="P")[["time", "x", "a", "y", "b"]]
    assert_holds(read(saved(frame, header=["time", "x", "status", "y", "status"])), XY)


@pytest.mark.parametrize(
    "head", ["#YY MM DD hh mm x y\n#yr mo dy hr mn m/s m\n", "# Y M D h m x y\n#\n"]
)
def test_names_in_a_comment_above_another(head):
    rows = (f"{t:%Y %m %d %H %M} {x} {y}\n" for t, (x, y) in zip(TENS, XY.values, strict=True))
    assert_holds(read(io.StringIO(head + "".join(rows))), XY)


@pytest.mark.parametrize("row", ["scale,0.5,0.1", ",5,6"])
def test_a_first_row_without_a_time_is_left_out(row):
    text = saved(led_by(XY, date=DAYS)).read().replace("\n", f"\n{row}\n", 1)
    assert_holds(read(io.StringIO(text)), XY)


def test_a_second_table_right_below_its_title():
    first, second = saved(led_by(XY, date=DAYS)).read(), saved(led_by(-XY, year=1800 + ROWS)).read()
    assert_holds(dataset := read(io.StringIO(f"{first}Annual\n{second}")), XY)
    assert_holds(read(io.StringIO(f"{first}Annual\n{second}"), **dataset.warnings[0].options), -XY)
    with pytest.raises(InputError, match="line 170: the header comes again"):
        read(io.StringIO(first + first))


def test_flags_after_the_values_of_eurostat():
    lines = [["geo\\time", *(f"{t.year}Q{t.quarter} " for t in QUARTERS)]]
    lines += [[name, *(f"{v} {'p' * (k > 160)}" for k, v in XY[name].items())] for name in XY]
    assert_holds(read(io.StringIO("\n".join(map("\t".join, lines)))), XY)


def test_a_bare_grid_of_years_and_months():
    grid = pd.DataFrame(XY.x.values.reshape(14, 12), range(1980, 1994)).to_csv(
        sep=" ", header=False
    )
    text = f" 1980 1993\n{grid}  -99.99\n  Index of region 3.4 from the centre\n"
    dataset = read(io.StringIO(text))
    assert len(dataset.names) == 12
    assert_holds(read(io.StringIO(text), **dataset.warnings[0].options), XY.x.to_frame("value"))


def test_numbered_regions_are_not_years():
    regions = pd.concat([XY, -XY, XY**2], axis=1).set_axis(map(str, range(2001, 2007)), axis=1)
    assert_holds(dataset := read(saved(regions)), regions)
    assert codes(dataset) == ["transposed"]


def test_what_can_be_joined_and_what_not():
    x, y = XY.x.set_axis(MONTHS), XY.y.set_axis(MONTHS + pd.offsets.MonthEnd())
    assert_holds(read([x, y]), XY)
    with pytest.raises(InputError, match="only one of them has a time zone"):
        read([x.tz_localize("Asia/Tokyo"), y])
    with pytest.raises(InputError, match="cover the same times"):
        read([led_by(XY[name].to_frame("gdp"), year=1800 + ROWS) for name in XY])
