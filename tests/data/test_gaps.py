"""Bridging and filling, values that look wrong, and what a fit remembers of its source."""

import numpy as np
import pandas as pd
import pytest

import cvxdag as cd
from cvxdag.data import read
from cvxdag.data.blocks import Block
from cvxdag.data.dataset import Dataset
from tests.data.support import assert_holds, codes, led_by, lengths, noise, pair, values

XY = pair(200)


def test_only_short_gaps_are_bridged():
    frame = led_by(XY, date=pd.bdate_range("2022-01-03", periods=204).delete([9, 50, 51, 52]))
    assert [lengths(read(frame, bridge=k)) for k in (0, 1, 3)] == [[9, 40, 151], [49, 151], [200]]
    assert lengths(read(read(frame), bridge=1)) == [49, 151]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("most", [1, 3])
def test_filling_agrees_with_pandas_in_blocks_of_any_size(seed, most):
    rng = np.random.default_rng(seed)
    frame = XY.mask(rng.random(XY.shape) < 0.4)
    runs = frame.apply(lambda s: s.isna().groupby(s.notna().cumsum()).transform("sum"))
    expected = frame.interpolate(limit_area="inside").mask(frame.isna() & (runs > most))
    parts = np.split(frame.to_numpy(), np.unique(rng.integers(1, 200, 60)))
    blocks = tuple(Block.consecutive(part, first=not k) for k, part in enumerate(parts))
    assert_holds(read(Dataset(("x", "y"), blocks), fill=most), expected)
    assert np.isnan(values(read(frame))).sum() == frame.isna().sum().sum()


def test_missing_rows_are_filled_but_recordings_stay_apart():
    frame = led_by(XY, run=np.arange(200) // 100, t=np.arange(200) % 100).drop([20, 99])
    expected = XY.drop(99)
    expected.loc[20] = (XY.loc[19] + XY.loc[21]) / 2
    assert_holds(read(frame, fill=2), expected, [99, 100])


@pytest.mark.parametrize("code", [-200, -99.99, 9999, -32768, 999.9])
def test_a_repeated_code_is_named(code):
    frame = (XY + 10).mask(noise(200, 2, seed=3) > 1.8, code)
    for source in (frame, frame.to_numpy()):
        assert [warning.options for warning in read(source).warnings] == [{"missing": code}]


def test_one_wild_row_is_pointed_at():
    (warning,) = read(XY.add(30 * (XY.index == 77), axis=0)).warnings
    assert warning.code == "outlier" and "row 77" in warning


@pytest.mark.parametrize("seed", range(10))
def test_ordinary_series_raise_no_suspicion(seed):
    rng = np.random.default_rng(seed)
    rain = rng.exponential(size=500) * (rng.random(500) < 0.3)
    drawn = [rng.standard_t(5, 500), rng.poisson(2, 500), rng.random(500) < 0.05, rain]
    assert codes(read(np.array([*drawn, rng.normal(size=500).cumsum()]).T)) == []


@pytest.mark.parametrize(
    ("freq", "zone"),
    [*((f, None) for f in ("B", "D", "W-FRI", "MS", "ME", "BME", "QE", "YS")), ("h", "Asia/Tokyo")],
)
def test_the_dates_that_follow(freq, zone):
    dates = pd.date_range("1950-01-01", periods=230, freq=freq, tz=zone)
    assert list(read(XY.set_axis(dates[:200])).source.following(30)) == list(dates[200:])


def test_a_saved_result_remembers_its_source(tmp_path):
    dates = pd.bdate_range("2022-01-03", periods=203)
    frame = led_by(XY, date=dates[:200])
    frame.loc[50, "x"] = -7
    frame.to_csv(tmp_path / "t.csv", index=False)
    cd.learn(tmp_path / "t.csv", lags=1, missing=-7).save(tmp_path / "fit")
    result = cd.load(tmp_path / "fit")
    assert list(result.forecast(3).index) == list(dates[200:])
    assert list(result.forecast(1, data=frame[:100]).index) == [dates[100]]
    with pytest.raises(cd.InputError, match="values of 'x' are missing"):
        result.forecast(1, data=frame[:51])
    assert read([tmp_path / "t.csv"] * 2).source.files == ("t.csv", "t.csv")
