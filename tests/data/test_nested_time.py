"""Time in several columns, rounded times, and clocks that change."""

import numpy as np
import pandas as pd
import pytest

from cvxdag.data import read
from tests.data.support import assert_holds, codes, led_by, lengths, pair, said, saved

XY, ROWS = pair(480), np.arange(480)
HOURS, HALVES, DAYS, MONTHS, QUARTERS = (
    pd.date_range(start, periods=480, freq=freq)
    for start, freq in [
        *[("2024-04-13", "h"), ("2024-04-13", "30min"), ("2020-11-05", "D")],
        *[("1980-04-01", "MS"), ("1890-01-01", "QS")],
    ]
)
DATE = HOURS.strftime("%Y-%m-%d")
NESTED = {
    "dotted": {"Date": HOURS.strftime("%d/%m/%Y"), "Time": HOURS.strftime("%H.%M.%S")},
    "hhmm": {"date": DATE, "time": HOURS.strftime("%H%M")},
    "hhmmss": {"date": HALVES.strftime("%Y%m%d"), "time": HALVES.strftime("%H%M%S")},
    "hh.mm": {"date": HALVES.date, "zeit": HALVES.strftime("%H.%M")},
    "decimal hours": {"date": HALVES.date, "hr": HALVES.hour + HALVES.minute / 60},
    "18h30": {"date": HALVES.date, "heure": HALVES.strftime("%Hh%M")},
    "ranges": {"date": DATE, "hours": [f"{h:02}:00-{h + 1:02}:00" for h in HOURS.hour]},
    "am and pm": {"date": DATE, "when": HOURS.strftime("%I %p")},
    "hour ending": {"Date": DATE, "HE": HOURS.hour + 1},
    "hour labels": {"Date": DATE, "Hour": [f"H{h + 1:02}" for h in HOURS.hour]},
    "settlement": {"date": HALVES.date, "SettlementPeriod": ROWS % 48 + 1},
    "unknown name": {"date": DATE, "Std": HOURS.hour},
    "beeps": {"day": ROWS // 8 + 1, "beep": ROWS % 8 + 1},
    "shifts": {"date": pd.bdate_range("2024-01-01", periods=160).repeat(3), "Schicht": ROWS % 3},
    "periods": {"Year": MONTHS.year, "Period": MONTHS.strftime("M%m")},
    "quarters": {"anno": QUARTERS.year, "trimestre": QUARTERS.quarter},
    "days": {"YEAR": DAYS.year, "MO": DAYS.month, "DY": DAYS.day},
    "day of year": {"YEAR": DAYS.year, "JD": DAYS.day_of_year},
    "four parts": {"YEAR": HOURS.year, "MO": HOURS.month, "DY": HOURS.day, "HR": HOURS.hour},
}


@pytest.mark.parametrize("kind", NESTED)
def test_a_column_that_goes_round_inside_another_is_time(kind):
    frame = led_by(XY, **NESTED[kind])
    assert_holds(read(saved(frame)), XY)
    assert_holds(read(saved(frame, sep=";", decimal=",")), XY)
    assert_holds(read(saved(frame[::-1])), XY)
    named = read(saved(frame.drop([100, 101])), time=list(NESTED[kind]))
    assert_holds(named, XY.drop([100, 101]), [100, 378])
    assert not named.warnings


def test_a_finer_time_without_a_telling_name_is_a_guess():
    assert codes(read(led_by(XY, **NESTED["hour ending"]))) == []
    guessed = read(frame := led_by(XY, **NESTED["unknown name"]))
    assert guessed.warnings[0].options == {"time": ["date", "Std"], "recording": ["Std"]}
    assert lengths(read(frame, recording="Std")) == [20] * 24


def test_beeps_inside_days_inside_people():
    frame = led_by(XY, id=ROWS // 160, day=ROWS % 160 // 8 + 1, beep=ROWS % 8 + 1)
    assert_holds(read(saved(frame)), XY, [160] * 3)


@pytest.mark.parametrize("label", [{"store": ROWS % 4 + 1}, {"permno": 10107 + (ROWS % 4) ** 3}])
def test_a_label_that_goes_round_is_no_time(label):
    dataset = read(led_by(XY, date=DAYS[ROWS // 4], **label))
    assert (lengths(dataset), codes(dataset)) == ([120] * 4, ["recordings"])


def test_the_mean_of_a_year_is_no_month():
    frame = led_by(
        XY[:39], Year=2000 + ROWS[:39] // 13, Period=[f"M{k:02}" for k in range(1, 14)] * 3
    )
    assert_holds(read(saved(frame)), XY[:39].drop([12, 25, 38]))


@pytest.mark.parametrize(
    "stamps",
    [
        (1990 + ROWS / 12).round(4),
        (1990 + ROWS / 12).round(2),
        (MONTHS.year + (MONTHS.day_of_year + 14) / 365).to_numpy().round(4),
        (2001 + ROWS / 365.25).round(4),
        (ROWS / 256).round(3),
    ],
)
def test_a_rounded_clock_is_time(stamps):
    dataset = read(saved(led_by(XY, a=stamps), header=False))
    assert_holds(dataset, XY.set_axis(["x1", "x2"], axis=1))


def test_a_countdown_does_not_turn_the_rows_round():
    dataset = read(frame := led_by(XY, remaining=ROWS[::-1]))
    assert_holds(dataset, XY)
    assert_holds(read(frame, **dataset.warnings[0].options), XY[::-1])


@pytest.mark.parametrize("freq", ["h", "15min"])
@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Berlin", "2023-10-27"),
        ("Europe/Berlin", "2023-03-24"),
        ("America/Chicago", "2022-11-04"),
        ("Europe/Lisbon", "2021-10-29"),
        ("Australia/Adelaide", "2024-04-05"),
    ],
)
def test_clocks_change(zone, start, freq):
    local = pd.date_range(start, periods=481, freq=freq, tz=zone).tz_localize(None)
    frame = led_by(XY, time=local[:-1])
    for rows in (frame, frame[::-1], frame.sort_values("time", kind="stable")):
        assert_holds(dataset := read(saved(rows)), XY)
        assert said(dataset, "clocks change") and dataset.source.following(1)[0] == local[-1]
    assert_holds(read(frame.melt("time")), XY)
    assert lengths(read(pd.concat([frame.assign(site=name) for name in "uv"]))) == [480, 480]


def test_an_hour_that_is_missing_on_another_day_is_a_gap():
    assert lengths(read(led_by(XY, time=HOURS).drop(26))) == [26, 453]
