"""Choosing the number of lags and the penalties."""

from dataclasses import asdict, dataclass
from typing import Any

from cvxdag.backends.run import Run
from cvxdag.core.checks import checked_count
from cvxdag.core.findings import Finding, Option
from cvxdag.data import Dataset, Design
from cvxdag.inference.adjustments import Adjustments
from cvxdag.recipes.selection.criteria import Family
from cvxdag.recipes.selection.lags import LagScore, best_lags, lag_scores, usual_reach
from cvxdag.recipes.selection.strengths import PathPoint, penalty_path
from cvxdag.recipes.workers import check_jobs


@dataclass(frozen=True, eq=False)
class Selection:
    """The settings of the final fit, and the comparisons that led to them."""

    design: Design
    lambda_w: float
    lambda_a: float
    lag_scores: list[LagScore]
    path: list[PathPoint]
    criterion: str | None
    stopped: str | None

    def settings(self) -> dict[str, Any]:
        """Return the entries of `Result.settings`, as plain values."""
        found: dict[str, Any] = {"lambda_w": self.lambda_w, "lambda_a": self.lambda_a}
        if self.lag_scores:
            found["lag_scores"] = [asdict(entry) for entry in self.lag_scores]
        if self.path:
            found["penalty_path"] = [asdict(point) for point in self.path]
            found["criterion"] = self.criterion
        return found


@dataclass(frozen=True)
class ModelSelection:
    """What is to be chosen: the lags if `lags` is None, and the penalties by a `criterion`."""

    lags: int | None
    max_lags: int | None
    criterion: str | None
    n_jobs: int | None

    def __post_init__(self) -> None:
        most = self.max_lags
        if most is not None and self.lags is not None:
            only = (Option(max_lags=most), " applies only to ", Option(lags="auto"))
            raise ValueError(Finding.of("bad option", (), *only, f", and lags is {self.lags}"))
        checked_count("max_lags", 1 if most is None else most, 1)
        if self.criterion not in (None, "ebic", "cv"):
            raise ValueError(f"select must be 'ebic', 'cv' or None, not {self.criterion!r}")
        check_jobs(self.n_jobs)

    def reach(self, dataset: Dataset) -> int:
        """Return the number of lags of the design that `choose` needs."""
        return (self.max_lags or usual_reach(dataset)) if self.lags is None else self.lags

    def choose(
        self, family: Family, design: Design, run: Run, adjustments: Adjustments
    ) -> Selection:
        """Choose the lags, fit any hidden causes at those, and then choose the penalties."""
        scores: list[LagScore] = []
        path: list[PathPoint] = []
        stopped = None
        if self.lags is None:
            stage = run.part(run.remaining / 2) if self.criterion else run
            scores, stopped = lag_scores(family, design, stage, self.n_jobs), stage.stopped
            if (lags := best_lags(scores)) != design.P:
                # A direct fit also has the windows that only the longest candidate lacks.
                design = Design(
                    design.dataset, lags, intercept=design.intercept, standardize=design.standardize
                )
        design = adjustments.applied(design, run, family.problem)
        stopped = stopped or (run.stopped if adjustments.hidden else None)
        lambda_w, lambda_a = family.strengths(design)
        if self.criterion:
            path = penalty_path(family, design, self.criterion, run, self.n_jobs)
            stopped = run.stopped or stopped
        for point in path:
            if point.chosen:
                lambda_w, lambda_a = point.lambda_w, point.lambda_a
        return Selection(design, lambda_w, lambda_a, scores, path, self.criterion, stopped)
