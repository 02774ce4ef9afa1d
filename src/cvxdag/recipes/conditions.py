"""The warnings of `learn` about data that call for another of its options."""

from cvxdag.backends.run import Run
from cvxdag.core.findings import Finding
from cvxdag.diagnostics.assumptions import broken_assumptions
from cvxdag.model.formulation import Formulation
from cvxdag.recipes.presets import Preset
from cvxdag.results.result import Result

# `discover` has no remedy for these warnings.
_NOT_FOR_DISCOVER = {"cut short", "collinear"}


def conditions(recipe: Preset, problem: Formulation, result: Result, run: Run) -> list[Finding]:
    """Return the warnings that `learn` adds to those of its solve."""
    raised = {getattr(text, "code", "") for text in result.warnings}
    quadratic = (
        recipe.terms(problem.design) if recipe.score in ("least-squares", "unit-free") else None
    )
    return broken_assumptions(problem, result.graph, raised, quadratic, run)


def next_step(warnings: tuple[str, ...], lags: int | str) -> dict[str, str]:
    """Return the entry of `Result.settings` that names the one command to try after warnings."""
    if all(getattr(text, "code", "cut short") in _NOT_FOR_DISCOVER for text in warnings):
        return {}
    if lags == "auto" or any(getattr(text, "code", "") == "autocorrelation" for text in warnings):
        return {"next": "cd.discover(data), or cvxdag discover FILE"}
    return {"next": f"cd.discover(data, lags={lags}), or cvxdag discover FILE --lags {lags}"}
