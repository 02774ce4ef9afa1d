"""Every remedy that a message names works on the input that raised it, as keyword and as flag."""

import shlex

import numpy as np
import pandas as pd
import pytest

from cvxdag.cli import main
from cvxdag.cli.arguments import build_parser
from cvxdag.cli.settings import read_data
from cvxdag.core.findings import Finding, for_shell, message_of
from cvxdag.data import Design, read
from cvxdag.errors import InputError
from tests.data.support import led_by, lengths, noise, pair, values

XY, ROWS = pair(120), np.arange(120)
DAYS = pd.bdate_range("2022-01-03", periods=125)
DATED = led_by(XY, date=DAYS[:120])
HOURS = pd.date_range("2024-04-13", periods=120, freq="h")
YEARS = [str(year) for year in range(1900, 2020)]
WIDE = pd.DataFrame(noise(120, 30).round(2)).add_prefix("s")


def holding(frame, name, rows, value):
    return frame.assign(**{name: frame[name].astype(object).mask(np.isin(ROWS, rows), value)})


# Each input, and the options that its message offers.
CASES = {
    "newest first": (DATED[::-1], "time"),
    "restarts": (led_by(XY, t=ROWS % 40), "time"),
    "countdown": (led_by(XY, left=ROWS[::-1]), "time"),
    "finer time": (led_by(XY, date=HOURS.date, Std=HOURS.hour), "time recording"),
    "unread time": (led_by(XY, date=[f"day {k}" for k in ROWS]), "time"),
    "more times": (DATED.assign(published=DAYS[2:122]), "exclude"),
    "own dates": (DATED.assign(date_y=DAYS[1:121])[["date", "x", "date_y", "y"]], "time"),
    "panel": (led_by(XY, site=ROWS // 40, date=DAYS[ROWS % 40]), "recording pivot"),
    "long": (DATED.melt("date"), "pivot recording"),
    "dates across": (WIDE.T.set_axis(YEARS, axis=1).reset_index(), "transposed"),
    "bare dates across": (WIDE.T.set_axis(YEARS, axis=1), "transposed"),
    "wide": (XY.T.add_prefix("d").reset_index(), "transposed"),
    "grid": (led_by(WIDE.iloc[:, :12].set_axis(range(1, 13), axis=1), year=YEARS), "pivot"),
    "holidays": (led_by(XY, date=DAYS.delete([9, 30, 31, 70, 99])), "bridge"),
    "ambiguous": (
        led_by(XY[:12], date=[f"{k}/{k % 5 + 1}/2020" for k in range(1, 13)]),
        "dayfirst",
    ),
    "first of the month": (
        led_by(XY[:24], date=[f"{k % 12 + 1}/1/{2000 + k // 12}" for k in range(24)]),
        "dayfirst",
    ),
    "repeated time": (led_by(XY, date=DAYS[:119].insert(5, DAYS[4])), "time"),
    "missing time": (holding(DATED, "date", [7], None), "time"),
    "missing id": (holding(led_by(XY, run=ROWS // 60), "run", [7], None), "recording"),
    "word": (holding(XY, "y", [7], "err"), "exclude missing"),
    "two words": (holding(holding(XY, "y", [7], "<LOD"), "y", [9], "a, b"), "exclude missing"),
    "code": (holding(XY + 10, "y", [7, 50, 90], -200), "missing"),
    "outlier": (XY.add(40 * (ROWS == 60), axis=0), "missing"),
    "infinite": (holding(XY, "y", [7], np.inf), "missing"),
    "constant": (XY.assign(z=3), "exclude"),
    "same name": (
        pd.concat([XY, XY.x * XY.y, XY.x**2], axis=1).set_axis([*"xyzz"], axis=1),
        "exclude",
    ),
    "yes or no": (XY.assign(promo=np.where(XY.x > 0, "yes", "no")), "columns"),
    "quarterly": (holding(DATED, "y", ROWS[ROWS % 3 > 0], None), "exclude"),
    "sparse": (WIDE.mask(noise(120, 30, seed=1) > 1.1), "fill"),
    "same name and dates": ([DATED[["date", "x"]], DATED.assign(x=XY.y)[["date", "x"]]], "join"),
    "different series": ([DATED[["date", "x"]], DATED[["date", "y"]]], "join"),
    "one more series": ([DATED, DATED.assign(z=XY.x * XY.y)], "columns join"),
}


def messages(paths, **options):
    """Return all that is said of some files, up to their design, and whether they were refused."""
    said = []
    try:
        said += [*(dataset := read(paths, **options)).warnings]
        return [*said, *Design(dataset, 1).notes], False
    except InputError as error:
        return [*said, message_of(error)], True


def written(tables, folder):
    tables = tables if isinstance(tables, list) else [tables]
    paths = [str(folder / f"t{k}.csv") for k in range(len(tables))]
    for table, path in zip(tables, paths, strict=True):
        table.to_csv(path, index=False)
    return paths if len(paths) > 1 else paths[0]


@pytest.mark.parametrize("case", CASES)
def test_each_remedy_works(case, tmp_path):
    paths, offered = written(CASES[case][0], tmp_path), set(CASES[case][1].split())
    said, _ = messages(paths)
    finding = next(m for m in said if isinstance(m, Finding) and offered <= set(m.options))
    for remedy in finding.remedies:
        after, refused = messages(paths, **{remedy.name: remedy.value})
        assert not refused and finding not in after, (str(remedy), after)
        assert shlex.join(remedy.arguments) in for_shell(finding)
        files = paths if isinstance(paths, list) else [paths]
        flagged = read_data(build_parser().parse_args(["learn", *files, *remedy.arguments]))
        expected = read(paths, **{remedy.name: remedy.value})
        assert (flagged.names, lengths(flagged)) == (expected.names, lengths(expected))
        np.testing.assert_array_equal(values(flagged), values(expected))
    assert {remedy.name for remedy in finding.remedies} == offered


def test_a_guess_shows_once_even_when_quiet(tmp_path, capsys):
    path = written(DATED[::-1].rename(columns={"date": "time=5"}), tmp_path)
    assert main(["learn", path, "-q"]) == 0
    (line,) = [line for line in capsys.readouterr().err.splitlines() if "sorted" in line]
    assert line == (
        "cvxdag: warning: the rows were sorted by 'time=5', which was taken for the time. Confirm "
        "it with --time time=5, or keep the rows as they stand with --time none"
    )
