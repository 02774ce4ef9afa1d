import calendar

import numpy as np
import pandas as pd
import pytest

import cvxdag as cd

YEARS, DAYS = {"year": range(1990, 2020)}, {"date": pd.date_range("2020-01-01", periods=30)}
SEASONS = ["DJF", "JFM", "FMA", "MAM", "AMJ", "MJJ", "JJA", "JAS", "ASO", "SON", "OND", "NDJ"]


def grid(rows, names):
    values = np.random.default_rng(0).normal(size=(30, len(names)))
    return pd.DataFrame(rows | dict(zip(names, values.T, strict=True))), values


def cells(dataset):
    return np.vstack([block.values for block in dataset.blocks])


@pytest.mark.parametrize(
    ("rows", "names"),
    [
        (YEARS, list(calendar.month_abbr)[1:]),
        (YEARS, SEASONS),
        (DAYS, [f"H{hour:02}" for hour in range(1, 25)]),
        (DAYS, [f"{hour:02}:00" for hour in range(24)]),
    ],
)
def test_columns_that_are_named_as_parts_of_a_row_become_one_series(rows, names):
    table, values = grid(rows, names)
    dataset = cd.read(table)
    assert np.array_equal(cells(dataset), values.reshape(-1, 1))
    assert "laid end to end" in dataset.warnings[0]
    assert np.array_equal(cells(cd.read(table, pivot=False)), values)


@pytest.mark.parametrize(
    ("rows", "names"),
    [(YEARS, ["Q1", "Q2", "Q3", "Q4"]), (DAYS, [str(hour) for hour in range(24)])],
)
def test_columns_that_are_only_numbered_stay_series_until_asked(rows, names):
    table, values = grid(rows, names)
    dataset = cd.read(table)
    assert np.array_equal(cells(dataset), values)
    assert "pivot=True" in dataset.warnings[0]
    assert np.array_equal(cells(cd.read(table, pivot=True)), values.reshape(-1, 1))
