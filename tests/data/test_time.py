import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cvxdag.data import read
from cvxdag.errors import InputError
from tests.data.support import lengths, noise, said, values

X = noise(60, 2)
FRAME = pd.DataFrame(X, columns=["a", "b"])
KEPT = np.r_[0:20, 23:60]


def calendar(freq, start="2021-01-01", **options):
    return pd.date_range(start, periods=60, freq=freq, **options)


DAYS, MONTHS, QUARTERS, HOURS = map(calendar, ["D", "MS", "QS", "h"])
EPOCH = 1_700_000_000 + 60 * np.arange(60)
SPELLINGS = [
    *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d.%m.%y", "%d-%m-%Y"),
    *("%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%Y%m%d", "%Y年%m月%d日", "%a, %d %b %Y"),
]
TIMES = {
    **{form: {"when": DAYS.strftime(form)} for form in SPELLINGS},
    **{form: {"when": MONTHS.strftime(form)} for form in ("%Y-%m", "%b %Y", "%YM%m", "%m/%Y")},
    **{
        form: {"when": HOURS.strftime(form)}
        for form in ("%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S UTC", "%b %d %Y %I:%M %p")
    },
    **{
        freq: {"when": calendar(freq)}
        for freq in ("B", "W", "ME", "BME", "SMS", "QE", "YS", "15min", "10ms")
    },
    "summer time, hourly": {"when": calendar("h", "2021-10-30", tz="Europe/Berlin")},
    "summer time, business": {"when": calendar("B", "2021-03-01", tz="Europe/London")},
    "Sunday to Thursday": {
        "when": pd.bdate_range("2021-01-03", periods=60, freq="C", weekmask="1111001")
    },
    "quarters": {"when": QUARTERS.to_period("Q")},
    "quarters in words": {"when": [f"Q{d.quarter} {d.year}" for d in QUARTERS]},
    "quarter after a point": {"date": QUARTERS.year + QUARTERS.quarter / 10},
    "quarter as last digit": {"period": 10 * QUARTERS.year + QUARTERS.quarter},
    "quarter after a colon": {"when": [f"{d.year}:{d.quarter}" for d in QUARTERS]},
    "month after a point": {"date": MONTHS.year + MONTHS.month / 100},
    "month after a colon": {"when": MONTHS.strftime("%Y:%m")},
    "two-digit years": {"when": calendar("QE", "1960-01-01").strftime("%m/%d/%y")},
    "zone names": {"when": HOURS.strftime("%Y-%m-%d %H:%M EST")},
    "ISO weeks": {"when": calendar("W-MON", "2020-06-01").strftime("%G-W%V")},
    "year and quarter": {"year": QUARTERS.year, "quarter": QUARTERS.quarter},
    "year and month": {"Month": MONTHS.strftime("%b"), "Year": MONTHS.year},
    "year to hour": {unit: getattr(HOURS, unit) for unit in ("year", "month", "day", "hour")},
    "date and time": {"date": HOURS.strftime("%Y-%m-%d"), "time": HOURS.strftime("%H:%M")},
    "date and hour": {"date": HOURS.date, "hour": HOURS.hour},
    "date and its parts": {"date": DAYS, "month": DAYS.month, "weekday": DAYS.day_of_week},
    "years": {"year": 1950 + np.arange(60)},
    "decimal years": {"time": (2000 + np.arange(60) / 12).round(3)},
    "epoch seconds": {"u": EPOCH},
    "epoch nanoseconds": {"timestamp": EPOCH * 10**9},
    "spreadsheet days": {"date": (calendar("B") - pd.Timestamp("1899-12-30")).days},
    "jitter": {"Time (s)": np.arange(60) * 0.1 + 0.003 * noise(60)},
    "counter": {"t": np.arange(60)},
    "counter under any name": {"lfd": np.arange(1, 61)},
    "durations": {"elapsed": pd.to_timedelta(np.arange(60), "s")},
    "past midnight": {"clock": calendar("min", "2021-01-01 23:30").strftime("%H:%M:%S")},
}


def table(time):
    return pd.concat([pd.DataFrame(time), FRAME], axis=1)


@pytest.mark.parametrize("kind", TIMES)
@pytest.mark.parametrize("saved", [False, True])
def test_time_is_found_and_only_real_gaps_cut(kind, saved):
    def load(rows):
        frame = table(TIMES[kind]).iloc[rows].reset_index(drop=True)
        return read(io.StringIO(frame.to_csv(index=False)) if saved else frame)

    whole = load(np.arange(60))
    assert (whole.names, lengths(whole)) == (("a", "b"), [60])
    assert said(whole, "Time is")
    gapped = load(KEPT)
    assert lengths(gapped) == [20, 37]
    assert_array_equal(values(gapped), X[KEPT])


@pytest.mark.parametrize("kind", ["%d/%m/%Y", "B", "year and quarter", "counter", "date and time"])
@pytest.mark.parametrize(
    "order", [np.arange(60)[::-1], noise(60).argsort(), np.r_[30:60, 0:30], np.r_[1:30, 0, 30:60]]
)
def test_rows_are_put_in_order(kind, order):
    dataset = read(table(TIMES[kind]).iloc[order])
    assert lengths(dataset) == [60]
    assert_array_equal(values(dataset), X)
    assert said(dataset, "put in order")


@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        DAYS.date,
        DAYS.strftime("%Y-%m-%d"),
        MONTHS.to_period("M"),
        pd.to_timedelta(np.arange(60), "min"),
        np.arange(60),
        np.arange(60) / 4,
        pd.Index(np.arange(60) + 1990, name="season"),
        pd.interval_range(0, 60),
        pd.MultiIndex.from_arrays([QUARTERS.year, QUARTERS.quarter], names=["year", "quarter"]),
    ],
)
def test_every_kind_of_index_shows_gaps(index, tmp_path):
    frame = FRAME.set_axis(index).iloc[KEPT]
    assert (read(frame).names, lengths(read(frame))) == (("a", "b"), [20, 37])
    if not isinstance(index, pd.IntervalIndex):
        frame.to_parquet(tmp_path / "saved")
        assert lengths(read(tmp_path / "saved")) == [20, 37]


@pytest.mark.parametrize("index", [noise(60).argsort(), np.arange(60)[::-1], list("ab") * 30])
def test_bare_row_labels_do_not_reorder(index):
    dataset = read(FRAME.set_axis(index))
    assert lengths(dataset) == [60]
    assert_array_equal(values(dataset), X)


@pytest.mark.parametrize("name", ["gdp", "T", "K"])
@pytest.mark.parametrize(
    "trend",
    [
        np.cumsum(1 + 0.05 * noise(60)),
        np.cumsum(1 + np.random.default_rng(0).poisson(2, 60)),
        (1.3e9 * 1.01 ** np.arange(60)).round(),
        190000 + np.cumsum(np.random.default_rng(0).integers(50, 400, 60)),
    ],
)
def test_a_trend_is_not_time(name, trend):
    assert read(table({name: trend})).names == (name, "a", "b")


def test_a_measured_time_is_a_series():
    assert len(read(table({"time": np.abs(noise(60))})).names) == 3
    assert len(read(table({"reaction time": np.cumsum(np.abs(noise(60)))})).names) == 3


def test_overrides():
    frame = table({"t": np.arange(60)}).iloc[KEPT]
    assert read(frame, time=False).names == read(frame, time="none").names == ("t", "a", "b")
    assert lengths(read(frame, time=False)) == lengths(read(frame, gaps=False)) == [57]
    assert read(frame.reset_index(drop=True), columns=["t", "a"]).names == ("t", "a")
    odd = table({"p": QUARTERS.year, "q": QUARTERS.quarter}).iloc[KEPT]
    assert lengths(read(odd, time=["p", "q"])) == [20, 37]
    odd = table({"when": DAYS.strftime("%j of %Y")}).iloc[KEPT].reset_index(drop=True)
    assert lengths(read(odd, date_format="%j of %Y")) == [20, 37]
    with pytest.raises(InputError, match="date_format="):
        read(odd, time="when")


def test_ambiguous_dates():
    frame = table({"date": ["01/02/2024", "02/02/2024", "03/02/2024", "01/03/2024"]})[:4]
    with pytest.raises(InputError, match=r"'01/02/2024'.*ambiguous.*dayfirst"):
        read(frame)
    assert_array_equal(values(read(frame, dayfirst=True)), X[:4])
    assert_array_equal(values(read(frame, dayfirst=False)), X[[0, 3, 1, 2]])
    for form, way in (("%m/%d/%Y", "month first"), ("%d/%m/%Y", "day first")):
        monthly = read(table({"date": MONTHS.strftime(form)}))
        assert lengths(monthly) == [60]
        assert said(monthly, f"ambiguous, taken as {way}") and said(monthly, "dayfirst=")


@pytest.mark.parametrize(
    "stamps",
    [
        DAYS.insert(5, DAYS[4])[:60],
        DAYS[:35].append(DAYS[30:55]),
        # An hour comes twice, but on a day when no clocks change.
        calendar("15min", "2021-10-30 20:00", tz="Europe/Berlin").tz_localize(None)
        - pd.Timedelta(days=11),
    ],
)
def test_duplicate_stamps_are_refused(stamps):
    with pytest.raises(InputError, match=r"Duplicate time stamps in 'when': 2021.*row \d+"):
        read(table({"when": stamps}))


@pytest.mark.parametrize(("cell", "fault"), [("soon", "'soon' is not a time"), ("", "missing")])
def test_a_bad_stamp_is_reported_with_its_row(cell, fault):
    frame = table({"date": DAYS.strftime("%Y-%m-%d")})
    frame.loc[7, "date"] = cell
    with pytest.raises(InputError, match=f"'date', row 7.*{fault}"):
        read(frame)


def test_uneven_times_are_said_to_be():
    stamps = np.cumsum(np.random.default_rng(0).uniform(0.4, 2, 60))
    dataset = read(table({"time": stamps + 50 * (np.arange(60) >= 25)}))
    assert lengths(dataset) == [25, 35]
    assert said(dataset, "unevenly spaced")


def test_a_date_column_that_cannot_be_read_is_pointed_out():
    assert "'Datum' gave no time" in read(table({"Datum": ["im Mai", "im Juni"] * 30})).warnings[0]


def test_months_without_years_go_round():
    dataset = read(table({"month": MONTHS.month}))
    assert (dataset.names, lengths(dataset)) == (("a", "b"), [60])


CLOCK = np.r_[0:25, 0:35]
IDS = np.repeat([7, 3], [25, 35])


@pytest.mark.parametrize(
    "keys",
    [
        {"t": CLOCK},
        {"lfd": CLOCK},
        {"time": CLOCK * 0.5 + 0.01 * noise(60)},
        {"date": DAYS[CLOCK]},
        {"SubjectID": IDS},
        {"run": IDS.astype(str), "date": DAYS},
        {"country": np.where(IDS == 7, "Peru", "Chad"), "year": 1990 + CLOCK},
        {"store": IDS, "date": DAYS[CLOCK]},
        {"subject": np.ones(60), "trial": IDS, "t": CLOCK},
        {"row": np.arange(60), "id": IDS, "date": DAYS[CLOCK]},
    ],
)
def test_recordings_are_found(keys):
    dataset = read(table(keys))
    assert (dataset.names, lengths(dataset)) == (("a", "b"), [25, 35])
    assert_array_equal(values(dataset), X)
    assert said(dataset, "2 recordings")


def test_interleaved_recordings_are_separated():
    frame = table({"site": IDS.astype(str), "date": DAYS[CLOCK]}).sort_values("date", kind="stable")
    for source in (frame, frame.set_index(["date", "site"])):
        assert lengths(read(source)) == [25, 35]
        assert_array_equal(values(read(source)), X)


def test_stacked_frames_are_recordings():
    assert lengths(read(pd.concat([FRAME[:25], FRAME]))) == [25, 60]
    assert lengths(read(pd.concat([FRAME[:25], FRAME], keys=["u", "v"]))) == [25, 60]


def test_recording_overrides():
    assert lengths(read(table({"batch": IDS}), recording="batch")) == [25, 35]
    assert read(table({"run": IDS}), recording=False).names == ("run", "a", "b")
    with pytest.raises(InputError, match=r"row 9.*recording is missing"):
        read(table({"run": np.where(np.arange(60) == 9, np.nan, IDS)}))


def test_a_table_in_long_form_is_not_taken_for_recordings():
    long = table({"date": DAYS}).melt("date")
    assert_array_equal(values(read(long)), X)
    assert lengths(read(long, recording="variable")) == [60, 60]
