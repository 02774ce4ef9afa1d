"""Roles that follow from how columns nest, whatever they are called, and the overview of them."""

import shlex

import numpy as np
import pandas as pd
import pytest

from cvxdag.cli.arguments import build_parser
from cvxdag.cli.settings import reading
from cvxdag.data import read
from cvxdag.data.formats import delimited, files
from cvxdag.errors import InputError
from tests.data.studies import study
from tests.data.support import assert_holds, codes, led_by, lengths, noise, pair, saved, values

XY, ROWS = pair(360), np.arange(360)
DIARY = {"p": ROWS // 60 + 1, "q": ROWS % 60 // 6 + 1, "r": ROWS % 6 + 1}


def persistent(runs):
    x = noise(runs, 360 // runs, 2)
    for t in range(1, x.shape[1]):
        x[:, t] += 0.9 * x[:, t - 1]
    return pd.DataFrame(x.reshape(-1, 2).round(3), columns=["x", "y"])


def pinned(data):
    flags = shlex.split(str(data).rpartition("To pin this reading: ")[2])
    return reading(build_parser().parse_args(["learn", "FILE", *flags]))


@pytest.mark.parametrize("seed", [*range(24), 118, 267, 304, 1238, 1660])
def test_random_studies_are_read_rightly_and_the_printed_flags_pin_the_reading(seed):
    drawn = study(seed)
    assert drawn.is_right(data := drawn.read())
    assert drawn.is_right(again := drawn.read(**pinned(data))) and not again.warnings


def test_the_data_choose_between_people_and_days():
    keys = {"p": ROWS // 12 + 1, "q": ROWS % 12 + 1}
    assert_holds(read(led_by(people := persistent(30), **keys)), people, [12] * 30)
    assert_holds(read(led_by(days := persistent(1), **keys)), days)


def test_where_the_data_do_not_choose_a_warning_gives_both_readings():
    data = read(frame := led_by(XY, **DIARY))
    assert_holds(data, XY, [60] * 6)
    as_time, as_ids = data.warnings[0].remedies
    assert_holds(read(frame, time=as_time.value), XY)
    assert_holds(read(frame, recording=as_ids.value), XY, [60] * 6)


def test_a_trial_of_one_row_is_a_step():
    assert_holds(read(led_by(XY, subject=DIARY["p"], trial=ROWS % 60 + 1)), XY, [60] * 6)


def test_people_who_are_interleaved_by_their_own_times():
    stamps = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.exp(noise(360)).cumsum(), unit="h")
    who = np.random.default_rng(0).integers(4, size=360)
    data = read(led_by(XY.add(5 * who, axis=0), time=stamps, user_id=who))
    assert data.names == ("x", "y") and sorted(data.source.recordings) == list("0123")


@pytest.mark.parametrize("held", [True, False])
@pytest.mark.parametrize("length", [12, 180])
def test_what_is_constant_in_each_recording_is_a_trait(tmp_path, monkeypatch, held, length):
    if not held:
        monkeypatch.setattr(files, "HELD_BYTES", 3000)
        monkeypatch.setattr(delimited, "CHUNK_CHARACTERS", 2000)
    who = ROWS // length
    frame = led_by(XY, id=who, t=ROWS % length, age=20 + who % 2)
    frame.to_csv(path := tmp_path / "a.csv", index=False)
    assert_holds(data := read(path), XY, [length] * (360 // length))
    assert dict(data.source.traits)["age"] == ("20", "21") * (180 // length)
    assert read(path, columns=["age", "x"]).names == ("age", "x")
    frame.assign(age=frame.age + (ROWS > 355)).to_csv(path, index=False)
    assert read(path).names == ("age", "x", "y")


def test_waves_across_the_columns_become_rows():
    cube = XY.to_numpy().reshape(90, 4, 2)
    wide = {f"{name}.{2021 + t}": cube[:, t, j] for j, name in enumerate("xy") for t in range(4)}
    frame = pd.DataFrame({"id": ROWS[:90] + 1, "arm": ROWS[:90] % 2} | wide)
    assert_holds(data := read(saved(frame)), XY, [4] * 90)
    assert codes(data) == ["pivot"] and dict(data.source.traits)["arm"] == ("0", "1") * 45
    assert_holds(again := read(saved(frame), **pinned(data)), XY, [4] * 90)
    assert not again.warnings and lengths(read(frame, pivot=False)) == [90]
    dated = frame.drop(columns="id").assign(date=pd.date_range("2020", periods=90))
    assert lengths(read(dated)) == [90]


DAYS, HOURS = (pd.date_range("2016-04-13", periods=360, freq=freq) for freq in "Dh")
WEEKS = np.array([(y, w) for y in range(2002, 2010) for w in range(1, 53 + (y in (2003, 2008)))])
RESAVED = [f"{d:%m-%d-%Y}" if d.day <= 12 else f"{d.month}/{d.day}/{d:%y}" for d in DAYS]
TIMES = {
    "a month by another name": {"Year": DAYS.year, "Kuu": DAYS.month, "Day": DAYS.day},
    "ranges of hours": {"Date": HOURS.date, "h": [f"{h:02} - {h + 1:02}" for h in HOURS.hour]},
    "weeks from Sunday": {"YEAR": WEEKS[:360, 0], "WEEK": WEEKS[:360, 1]},
    "two spellings": {"date": RESAVED},
}


@pytest.mark.parametrize("kind", TIMES)
def test_one_recording_with_an_unusual_time(kind):
    assert_holds(read(saved(led_by(XY, **TIMES[kind]))), XY)


def test_two_spellings_with_the_day_and_month_swapped_are_refused():
    swapped = [f"{d:%d-%m-%Y}" if d.day <= 12 else f"{d.month}/{d.day}/{d.year}" for d in DAYS]
    with pytest.raises(InputError, match="not a time like the others"):
        read(saved(led_by(XY, date=swapped)))


def test_an_excluded_column_is_never_the_reason_for_a_refusal():
    sent = HOURS.astype(str).where(ROWS != 200, "soon")
    assert_holds(read(saved(led_by(XY, sent=sent)), exclude="sent"), XY)
    repeated = HOURS.where(ROWS != 50, HOURS[49])
    with pytest.raises(InputError, match="Duplicate time stamps in 'due'"):
        read(saved(led_by(XY, sent=sent, due=repeated)), exclude="sent")


def test_printing_shows_roles_gaps_and_the_rows_as_they_are_fitted():
    frame = led_by(XY, date=DAYS, note="a\x1b").drop(2).rename(columns={"note": "n\x1b"})
    data = read(frame, detrend=True)
    lines = [line.split() for line in str(data).splitlines()]
    assert " ".join(lines[0]) == "2 series, 359 rows, 1 recording, 1 gap"
    assert ["date", "time", "dates"] in lines and ["n\\x1b", "left", "out", "text"] in lines
    (third,) = (line[3:] for line in lines if line[:3] == ["after", "a", "gap"])
    np.testing.assert_allclose(np.array(third, float), values(data)[2], rtol=1e-5)
    assert pinned(data) == {"time": ["date"], "recording": False, "detrend": True}


def test_measurements_that_nest_by_chance_stay_series():
    counts = np.random.default_rng(0).integers(200, size=(360, 2))
    frame = pd.DataFrame(counts, columns=["x", "y"])
    assert_holds(read(led_by(frame, id=ROWS // 3, k2=ROWS % 3 + 1)), frame, [3] * 120)
    for seed in range(20):
        short = pd.DataFrame(
            np.random.default_rng(seed).integers(12, size=(20, 3)), columns=[*"abc"]
        )
        short["level"] = [9, 9, 9, 9, 9, 7, 7, 7, 7, 7, 8, 8, 8, 8, 8, 3, 3, 3, 3, 3]
        assert_holds(read(short), short)


def test_counters_that_do_not_place_the_rows_are_never_fitted_in_silence():
    frame = led_by(XY, **DIARY)
    for rows in frame[::-1], frame.drop(columns="q"):
        assert [warning.series for warning in read(saved(rows)).warnings] == [("r",)]
    with pytest.raises(InputError, match="line 9: the time is missing"):
        read(saved(frame.assign(r=frame.r.where(ROWS != 7))))


@pytest.mark.parametrize("apart", [0, 40])
def test_neighbours_who_share_a_trait_stay_two_recordings(apart):
    person, step = np.divmod(np.arange(240), 20)
    days = np.datetime64("2023-04-01") + step + apart * person
    table = XY[:240].assign(wer=7 * person + 1000, bmi=20.5 + np.minimum(person, 10), wann=days)
    data = read(table)
    assert data.names == ("x", "y") and [len(part) for part in data.segments()] == [20] * 12


def test_a_part_of_the_date_is_no_series_under_any_name():
    days = pd.date_range("2023-01-02", periods=120)
    table = XY[:120].assign(date=days, den=days.day_of_week + 1, mesic=days.month)
    table["weekend"] = 1 * (days.day_of_week > 4)
    assert read(table).names == ("x", "y", "weekend")
