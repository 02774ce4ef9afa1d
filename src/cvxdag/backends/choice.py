"""Backends by name, and the choice among them: a proof where that is quick."""

import math
from dataclasses import dataclass

from cvxdag.backends.base import Backend
from cvxdag.backends.conic import Conic
from cvxdag.backends.multipliers.backend import Multipliers, fastest_path
from cvxdag.backends.run import Run
from cvxdag.backends.subsets.backend import QuickSubsets, Subsets
from cvxdag.backends.supports.proof import proof_sizes
from cvxdag.core.findings import Finding, Option
from cvxdag.core.text import printable
from cvxdag.errors import BackendError
from cvxdag.model.best_subset.problem import BestSubsetProblem
from cvxdag.model.formulation import Formulation

_CONIC_CELLS = 2000
# As `SeparableProblem.proof_sizes`.
_CONIC_SIZES: dict[float, int] = {0: 5, 10: 6, 30: 7, 120: 8, 600: 10}

_BUILT_IN = {backend.name: backend for backend in (Multipliers(), Subsets(), Conic())}
_registered: dict[str, Backend] = {}


@dataclass(frozen=True)
class Choice:
    """A backend, and why it was chosen."""

    backend: Backend
    reason: str


def exact_choice(problem: Formulation, seconds: float) -> Choice | None:
    """Return an exact backend that is quick here, or likely to end within a finite time limit."""
    if problem.separable and not Subsets().refusal(problem):
        name, kind = "subsets", problem.separable
        sizes = proof_sizes(kind) if isinstance(kind, BestSubsetProblem) else kind.proof_sizes
    else:
        name, sizes = "conic", _CONIC_SIZES
        # A term on the residual puts every cell of the table into every conic solve.
        cells = problem.reads_residual * problem.T * problem.N
        if cells > _CONIC_CELLS or Conic().refusal(problem):
            return None
    if sizes[0] >= problem.N:
        backend = QuickSubsets() if name == "subsets" and math.isinf(seconds) else named(name)
        return Choice(backend, f"{problem.N} series are few enough for a quick proof")
    if any(limit <= seconds < math.inf and size >= problem.N for limit, size in sizes.items()):
        return Choice(named(name), f"the time limit may allow a proof for {problem.N} series")
    return None


def choose(problem: Formulation, run: Run) -> Choice:
    """Pick a backend from the size, the terms' capabilities and the time limit."""
    if choice := exact_choice(problem, run.time_limit):
        return choice
    reason = f"a proof for {problem.N} series would not be quick"
    if why := problem.why_inseparable():
        reason += f", since {why}"
    return Choice(accepting("multipliers", problem), reason)


def register_backend(backend: Backend) -> None:
    """Make ``backend=name`` stand for an instance of your own, under its `name`.

    Parameters
    ----------
    backend : Backend
    """
    if not isinstance(backend, Backend):
        raise BackendError(f"register_backend takes an instance of Backend, not {backend!r}")
    if backend.name in {"auto", *_BUILT_IN}:
        raise BackendError(f"the name {backend.name!r} belongs to a built-in backend")
    _registered[backend.name] = backend


def named(name: str) -> Backend:
    """Return the backend with a name, at its default settings."""
    known = _BUILT_IN | _registered
    if name not in known:
        raise BackendError(f"there is no backend {name!r}; choose from auto, {', '.join(known)}")
    return known[name]


def accepting(backend: Backend | str, problem: Formulation) -> Backend:
    """Return the backend if it takes the problem, and otherwise name those that do."""
    if not isinstance(backend, Backend | str):
        raise BackendError(f"backend must be a name or an instance of Backend, not {backend!r}")
    chosen = named(backend) if isinstance(backend, str) else backend
    if reason := chosen.refusal(problem):
        able = [name for name in [*_BUILT_IN, *_registered] if not named(name).refusal(problem)]
        advice = [part for name in able for part in (" or ", Option(backend=name))][1:]
        last = (
            ["Use ", *advice] if able else ["No other backend can: use fewer series, lags or rows"]
        )
        text = f"{chosen.name} cannot take this problem: {reason}. "
        raise BackendError(Finding.of("backend", (), text, *last))  # type: ignore[arg-type]
    return chosen


def explanation(problem: Formulation, run: Run) -> str:
    """Return the text of `Problem.explain`."""
    lines = []
    for form in problem.forms:
        lines += [f"{f'{form.factor:g} * ' * (form.factor != 1)}{form.term!r}", f"  {form}"]
    choice, method = choose(problem, run), fastest_path(problem).method
    lines += ["", f"auto takes {choice.backend.name}: {choice.reason}."]
    return printable(
        "\n".join([*lines, f"For each ordering, multipliers would use {method}."]), keep="\n"
    )
