import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cvxdag.data import Restore, read
from cvxdag.errors import InputError
from tests.data.support import lengths, noise, values

X = np.exp(np.cumsum(0.05 + 0.1 * noise(50, 2), axis=0))


def test_log_then_difference_of_named_series():
    found = values(read(X, log=["x0"], difference="x0"))
    assert_allclose(found, np.column_stack([np.diff(np.log(X[:, 0])), X[1:, 1]]))


def test_no_difference_crosses_a_boundary():
    dataset = read([X[:20], X[20:21], X[21:]], difference=True)
    assert lengths(dataset) == [19, 28]
    assert_allclose(values(dataset), np.delete(np.diff(X, axis=0), [19, 20], axis=0))


def test_each_recording_has_one_line_across_its_gaps():
    t = np.r_[0:10, 25:40, 0:25]
    frame = pd.DataFrame({"t": t, "a": X[:, 0]})
    frame.loc[3, "a"] = np.nan
    expected = []
    for part in (frame[:25], frame[25:]):
        line = np.polyfit(part.dropna().t, part.dropna().a, 1)
        expected += list(part.a - np.polyval(line, part.t))
    assert_allclose(values(read(frame, detrend=True)).ravel(), expected, atol=1e-12)


@pytest.mark.parametrize("log", [False, True, ["x1"]])
@pytest.mark.parametrize("difference", [False, True, ["x0"]])
@pytest.mark.parametrize("detrend", [False, True])
def test_restore_returns_the_true_future(log, difference, detrend):
    future = X.copy()
    logged = [0, 1] if log is True else [1] if log else []
    changed = [0, 1] if difference is True else [0] if difference else []
    future[:, logged] = np.log(future[:, logged])
    future[1:, changed] = np.diff(future[:, changed], axis=0)
    if detrend:
        past = np.arange(bool(difference), 45)
        slope, level = np.polyfit(past, future[past], 1)
        future -= level + slope * np.arange(50)[:, None]

    restore = read([2 * X[::-1], X[:45]], log=log, difference=difference, detrend=detrend).restore
    saved = json.loads(json.dumps(restore.to_dict(), allow_nan=False))
    assert Restore.from_dict(saved) == restore
    assert_allclose(restore.apply(future[45:]), X[45:])


def test_a_missing_last_level_is_plain_json():
    restore = read(np.vstack([X, [np.nan, 1]]), difference=True).restore
    saved = json.loads(json.dumps(restore.to_dict(), allow_nan=False))
    assert_allclose(Restore.from_dict(saved).apply([[1, 1]]), [[np.nan, 2]])
    with pytest.raises(InputError, match="damaged"):
        Restore.from_dict({"log": []})


def test_selecting_later_keeps_the_way_back():
    restore = read(read(X, difference=True), columns="x1").restore
    assert_allclose(restore.apply([[1.0]]), [[X[-1, 1] + 1]])


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (X * [1, -1], {"log": True}, "logarithm of 'x1'"),
        (X * [np.inf, 1], {"difference": True}, "Infinite values in 'x0'"),
        (np.c_[X, 0.1 * np.arange(50)], {"detrend": True}, "Constant after.*'x2'"),
        (np.c_[X, 0.1 * np.arange(50)], {"difference": True}, "Constant after.*'x2'"),
        (X, {"log": ["y"]}, "log names 'y'"),
        (read(X, log=True), {"difference": True}, "already transformed"),
    ],
)
def test_refusals(source, options, message):
    with pytest.raises(InputError, match=message):
        read(source, **options)
