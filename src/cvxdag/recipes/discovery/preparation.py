"""Choosing what to remove from the series before any graph is fitted."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxdag.core.findings import Finding, Option, message_of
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

OPTIONS = ("spikes", "levels", "season", "shifts", "detrend", "drift")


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
        raw = read(data, **rest)
        while True:
            try:
                prepared = cls._of(raw, pinned, lags)
                return replace(prepared, options=rest | prepared.options)
            except InputError as error:
                if not (names := _constant_series(error, raw)):
                    raise
            text = f"left out {listed(names)}, which is constant once any level, line or cycle is "
            text += "removed, and so has no cause and no effect. Confirm it with "
            warning = Finding.of("constant", names, text, Option(exclude=names))
            raw = replace(read(raw, exclude=names), warnings=(*raw.warnings, warning))
            rest["exclude"] = [*as_names(rest.get("exclude")), *names]

    @classmethod
    def _of(cls, raw: Dataset, pinned: dict[str, Any], lags: int) -> "Prepared":
        # A fault of the data is raised here, since it would otherwise be blamed on the preparation.
        raw = replace(raw, warnings=(*raw.warnings, *_costly_layout(Design(raw, lags))))
        given = read(raw, **pinned)
        options, choices = _preparation(raw, pinned)
        if options.keys() <= pinned.keys():
            return cls(given, options, choices, None)
        try:
            dataset = read(raw, **options)
            Design(dataset, lags)
        except InputError as error:
            if _constant_series(error, raw):
                raise
            choice = Choice("preparation", "only what was given", f"more would fail. {error}")
            return cls(given, pinned, [choice], None)
        return cls(dataset, options, choices, given)


def _constant_series(error: InputError, raw: Dataset) -> list[str]:
    """Return the series that an error calls constant, if that leaves any others."""
    cause = message_of(error)
    names = cause.series if isinstance(cause, Finding) and cause.code == "constant" else ()
    return list(names) if len(names) < len(raw.names) else []


def _costly_layout(design: Design) -> list[Finding]:
    """Return the notes that become warnings: a transposed array, or most of the rows lost."""
    codes = ("transposed", "dropped") if design.dropped > design.T else ("transposed",)
    return [note for note in design.notes if isinstance(note, Finding) and note.code in codes]


def _preparation(
    dataset: Dataset, pinned: Mapping[str, Any]
) -> tuple[dict[str, Any], list[Choice]]:
    """Return the options of `read` that the data call for, with the `pinned` ones as they are."""
    if dataset.restore.baseline is not None or dataset.restore.trend:
        return dict(pinned), [Choice("preparation", "that of the dataset", PINNED)]
    given, history = ReadOptions(**pinned), History.of(dataset.blocks)
    options, evidence = dict(pinned), dict.fromkeys(pinned, PINNED)
    plan = baseline.given_baseline(history, given, chosen_columns(dataset, given, "detrend"))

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
    if pinned.get("drift", True) is True:
        plan = baseline.detect_drift(history, plan, find_shifts)
    if "shifts" not in pinned:
        plan = replace(plan, shifts=tuple(sorted(set(plan.shifts) - _switching_steps(history))))
    why = f"a peak {max((c.ratio for c in cycles), default=0):,.0f} times the spectrum around it"
    decide("season", list(plan.periods) or False, why if cycles else "no peak in the spectrum")
    why = "abrupt, lasting changes of level" if plan.shifts else "no abrupt change of level"
    decide("shifts", list(plan.shifts) or False, why)
    why = f"a line explains up to {share:.0%} of the variance" if share else "no clear trend"
    decide("detrend", share > 0, why)
    why = "the series share slow swings" if plan.drift else "no slow swings that they share"
    decide("drift", plan.drift or False, why)
    choices = [
        Choice(option, _in_words(options[option]), evidence[option])
        for option in OPTIONS
        if option in options
    ]
    return {option: value for option, value in options.items() if value}, choices


def _switching_steps(history: History) -> set[float]:
    """Return the steps at which a switch moves. Such a series explains its own shifts."""
    moves = (np.abs(np.diff(history.values, axis=0)) > 0) & np.isfinite(history.steps[1:, None])
    return set(history.step[1:][moves[:, moves.sum(axis=0) <= patterns.MOST_SHIFTS].any(axis=1)])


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
