"""Choosing what to remove from the series before any graph is fitted."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxdag.core.findings import Finding, Option
from cvxdag.core.text import counted, listed
from cvxdag.data import Dataset, Design, read
from cvxdag.data.blocks import History
from cvxdag.data.options import ReadOptions, as_names
from cvxdag.data.preprocessing import baseline, patterns
from cvxdag.data.preprocessing.outliers import find_spikes
from cvxdag.data.preprocessing.transforms import chosen_columns
from cvxdag.data.restore import Baseline
from cvxdag.errors import InputError
from cvxdag.recipes.discovery.choices import PINNED, Choice

OPTIONS = ("spikes", "levels", "season", "shifts", "detrend")


@dataclass(frozen=True, eq=False)
class Prepared:
    """Series that are ready to fit, and all the options of `read` that made them."""

    dataset: Dataset
    options: dict[str, Any]
    choices: list[Choice]
    # The series under the user's options alone, if more were chosen.
    unprepared: Dataset | None

    @classmethod
    def of(cls, data: Any, reading: Mapping[str, Any], lags: int) -> "Prepared":
        """Read the data, and choose each of the `OPTIONS` that `reading` does not give."""
        rest = {key: value for key, value in reading.items() if key not in OPTIONS}
        pinned = {k: v for k, v in reading.items() if k in OPTIONS and v is not None}
        raw, constant = _checked(read(data, **rest), lags)
        if constant:
            rest["exclude"] = [*as_names(rest.get("exclude")), *constant]
        given = read(raw, **pinned)
        options, choices = _preparation(raw, pinned)
        if options.keys() <= pinned.keys():
            return cls(given, rest | options, choices, None)
        try:
            dataset = read(raw, **options)
            Design(dataset, lags)
        except InputError as error:
            choice = Choice("preparation", "only what was given", f"more would fail. {error}")
            return cls(given, rest | pinned, [choice], None)
        return cls(dataset, rest | options, choices, given)


def _checked(raw: Dataset, lags: int) -> tuple[Dataset, list[str]]:
    """Return the data without their constant series, and the names of those.

    Any other fault is raised here, since it would otherwise be blamed on the preparation.
    """
    constant, warnings = [], []
    try:
        design = Design(raw, lags)
    except InputError:
        values = History.of(raw.blocks).values
        flat = np.fmin.reduce(values) == np.fmax.reduce(values)
        if flat.all() or not flat.any():
            raise
        constant = [name for name, left in zip(raw.names, flat, strict=True) if left]
        design = Design(raw := read(raw, exclude=constant), lags)
        text = f"left out {listed(constant)}, since a constant has no cause and no effect. "
        warnings = [
            Finding.of("constant", constant, text, "Confirm it with ", Option(exclude=constant))
        ]
    for note in design.notes:
        if isinstance(note, Finding) and (
            note.code == "transposed" or (note.code == "dropped" and design.dropped > design.T)
        ):
            warnings.append(note)
    return replace(raw, warnings=(*raw.warnings, *warnings)) if warnings else raw, constant


def _preparation(
    dataset: Dataset, pinned: Mapping[str, Any]
) -> tuple[dict[str, Any], list[Choice]]:
    """Return the options of `read` that the data call for, with the `pinned` ones as they are."""
    if dataset.restore.baseline is not None or dataset.restore.trend:
        return dict(pinned), [Choice("preparation", "that of the dataset", PINNED)]
    given, history = ReadOptions(**pinned), History.of(dataset.blocks)
    options, evidence = dict(pinned), dict.fromkeys(pinned, PINNED)
    periods, shifts = baseline.given_periods_and_shifts(history, given)
    lines = tuple(chosen_columns(dataset, given, "detrend"))
    plan = Baseline(bool(given.levels), periods, shifts, lines=lines)

    def decide(option: str, value: Any, why: str) -> None:
        if option not in pinned:
            options[option], evidence[option] = value, why

    if pinned.get("spikes", True):
        wild = find_spikes(history)
        history = history.with_values(np.where(wild, np.nan, history.values))
        count = int(wild.sum())
        decide("spikes", count > 0, f"{counted(count, 'lone value')} beyond 10 standard deviations")
    if "levels" not in pinned and len(history.starts) > 1:
        share = patterns.level_share(baseline.residual_components(history, plan))
        why = f"up to {share:.0%} of the variance lies between recordings"
        decide("levels", share > 0, why if share else "the recordings' levels agree")
        plan = replace(plan, levels=share > 0)
    find_cycles, find_shifts = (pinned.get(option, True) is True for option in ("season", "shifts"))
    plan, cycles = baseline.detect_cycles_and_shifts(history, plan, find_cycles, find_shifts)
    share = 0.0
    if "detrend" not in pinned:
        plan, share = _with_trend(history, plan, find_shifts)
    why = f"a peak {max((c.ratio for c in cycles), default=0):,.0f} times the spectrum around it"
    decide("season", list(plan.periods) or False, why if cycles else "no peak in the spectrum")
    why = "abrupt, lasting changes of level" if plan.shifts else "no abrupt change of level"
    decide("shifts", list(plan.shifts) or False, why)
    why = f"a line explains up to {share:.0%} of the variance" if share else "no clear trend"
    decide("detrend", share > 0, why)
    choices = [
        Choice(option, _in_words(options[option]), evidence[option])
        for option in OPTIONS
        if option in options
    ]
    return {option: value for option, value in options.items() if value}, choices


def _with_trend(history: History, plan: Baseline, find_shifts: bool) -> tuple[Baseline, float]:
    """Return the plan with the shifts that are no part of a trend, and the trend's share.

    A trend can be mistaken for a series of shifts, and a shift for a trend. So shifts are looked
    for after removing a line, and the line is kept only if a trend remains without the shifts.
    """

    def trend_left_by(removed: Baseline) -> float:
        return patterns.trend_share(baseline.residual_components(history, removed))

    if find_shifts and trend_left_by(replace(plan, shifts=())):
        lined = replace(plan, shifts=(), lines=tuple(range(history.values.shape[1])))
        lined, _ = baseline.detect_cycles_and_shifts(history, lined, False, True)
        if share := trend_left_by(replace(lined, lines=())):
            return lined, share
    return plan, trend_left_by(plan)


def _in_words(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(str, value))
    return "yes" if value is True else str(value or "no")
