"""The options of a fit, declared once. The command line builds its flags from here, without NumPy.

To add an option, add a field below, and a parameter to each function that takes the field's class.
`learn` documents the options, and ``tests/core/test_options.py`` compares the signatures.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, Literal, Self, get_args, get_origin

from cvxdag.core.checks import checked_count, is_whole
from cvxdag.core.findings import Finding, Option
from cvxdag.errors import InputError

ScoreName = Literal["least-squares", "unit-free", "huber", "absolute"]
PenaltyName = Literal["lasso", "count"]
HiddenIn = Literal["noise", "observations"]
Signed = bool | Literal["lags", "auto"]
_QUADRATIC: list[Any] = ["least-squares", "unit-free"]


# _option returns a dataclass field, which the linter cannot see.
# ruff: noqa: RUF009
def _option(default: Any, text: str, metavar: str | None = None, *, discover: bool = True) -> Any:
    """Declare an option, with the help of its flag and whether `discover` takes it too."""
    return field(default=default, metadata={"help": text, "metavar": metavar, "discover": discover})


def listed_values(kind: Any) -> list[Any]:
    """Return all the values of a type made of Literals, bool and None. Other types give []."""
    if kind is bool:
        return [False, True]
    if kind is type(None):
        return [None]
    if get_origin(kind) is Literal:
        return list(get_args(kind))
    parts = [listed_values(part) for part in get_args(kind)]
    return [value for part in parts for value in part] if all(parts) else []


@dataclass(frozen=True, kw_only=True)
class _Options:
    def __post_init__(self) -> None:
        for option in fields(self):
            allowed, value = listed_values(option.type), getattr(self, option.name)
            if allowed and value not in allowed:
                words = f"{', '.join(map(repr, allowed[:-1]))} or {allowed[-1]!r}"
                raise InputError(f"{option.name} must be {words}, not {value!r}")

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """Take this class's options from the arguments of a call, and ignore the others."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})


@dataclass(frozen=True, kw_only=True)
class ProblemOptions(_Options):
    """What `Problem` takes besides its terms."""

    lags: int | Literal["auto"] = _option(1, "the number of lags", "P")
    intercept: bool = _option(True, "fit a constant for each series (the default)", discover=False)
    standardize: bool = _option(False, "scale each series to variance 1", discover=False)
    hidden: int = _option(0, "the number of hidden common causes to remove", "K")
    hidden_in: HiddenIn = _option("noise", "where the hidden causes act (default: noise)")
    errors: Literal["classical", "robust"] = _option("classical", "the kind of standard errors")
    min_strength: float = _option(0.0, "report pairs of this partial R² or more", "R2")
    by_recording: bool = _option(False, "one graph, with weights and noise for each recording")

    def __post_init__(self) -> None:
        super().__post_init__()
        checked_count("hidden", self.hidden, 0)
        if self.hidden_in != "noise" and not self.hidden:
            raise ValueError("hidden_in needs the number of hidden causes too, such as hidden=1")
        if not (isinstance(self.min_strength, Real) and 0 <= self.min_strength < 1):
            raise ValueError(
                f"min_strength is a partial R², from 0 to below 1, not {self.min_strength!r}"
            )
        # The last two are fields of subclasses.
        pooled_only: dict[str, list[Any]] = {
            "hidden": [0],
            "min_strength": [0],
            "select": [None],
            "score": _QUADRATIC,
        }
        for name, allowed in pooled_only.items() if self.by_recording else ():
            if (value := getattr(self, name, allowed[0])) not in allowed:
                clash = (
                    Option(**{name: value}),
                    " cannot be combined with ",
                    Option(by_recording=True),
                )
                raise ValueError(Finding.of("bad option", (), *clash, ". Leave one of them out"))


@dataclass(frozen=True, kw_only=True)
class TermOptions(_Options):
    """What stands for the terms in `learn` and `formulate`."""

    lambda_w: float | None = _option(None, "the penalty on effects at lag 0", "X", discover=False)
    lambda_a: float | None = _option(None, "the penalty on lagged effects", "X", discover=False)
    signed: Signed = _option(
        False, "allow negative effects: all, the lagged ones, or (auto) where the data show them"
    )
    score: ScoreName = _option("least-squares", "the misfit (that of learn is least-squares)")
    penalty: PenaltyName = _option(
        "lasso", "penalise the size of each weight (the default), or each edge", discover=False
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in [("lambda_w", self.lambda_w), ("lambda_a", self.lambda_a)]:
            number = isinstance(value, Real) and not isinstance(value, bool)
            if value is not None and not (number and 0 <= value < math.inf):
                raise ValueError(f"{name} must be a finite number, 0 or more, not {value!r}")
        if self.penalty == "count" and self.score == "absolute":
            cause = (
                Option(penalty="count"),
                " needs a smooth score, unlike ",
                Option(score="absolute"),
            )
            remedy = ". To resist outliers, use ", Option(score="huber")
            raise ValueError(Finding.of("bad option", (), *cause, *remedy))


@dataclass(frozen=True, kw_only=True)
class SolveOptions(_Options):
    """How the lags and the penalties are selected, and how the problem is solved."""

    max_lags: int | None = _option(None, "the most that --lags auto tries (default: 8)", "P")
    select: Literal["ebic", "cv"] | None = _option(None, "choose the penalties", discover=False)
    n_jobs: int | None = _option(None, "the number of workers (default: all cores)", "J")
    # A name or a Backend, which this layer cannot import.
    backend: Any = _option("auto", "auto, multipliers, subsets or conic", "NAME", discover=False)
    time_limit: float | None = _option(None, "stop then, with the best DAG so far", "SECONDS")
    seed: int = _option(0, "the seed of the search (default: 0)")
    progress: bool | None = _option(None, "show a bar (default: for long runs at a terminal)")
    certify: bool = _option(False, "also compute a lower bound and the gap", discover=False)


@dataclass(frozen=True, kw_only=True)
class FitOptions(SolveOptions, TermOptions, ProblemOptions):
    """All the options of `learn`, except the constraints and those of `read`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.lags, str) and self.lags == "auto"):
            checked_count("lags", self.lags, 0, ", or 'auto'")
        if self.max_lags is not None:
            if self.lags != "auto":
                only = (Option(max_lags=self.max_lags), " applies only to ", Option(lags="auto"))
                raise ValueError(Finding.of("bad option", (), *only, f", and lags is {self.lags}"))
            checked_count("max_lags", self.max_lags, 1)
        all_given = self.lambda_w is not None and (self.lambda_a is not None or self.lags == 0)
        if self.select and all_given:
            text = " has nothing to choose: every penalty was given"
            raise ValueError(Finding.of("bad option", (), Option(select=self.select), text))
        check_jobs(self.n_jobs)


def check_jobs(n_jobs: object) -> None:
    """Refuse what is not a number of workers."""
    if n_jobs is not None and not (is_whole(n_jobs) and n_jobs != 0):
        raise ValueError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}")
