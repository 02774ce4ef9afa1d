"""The modelling interface: state a problem, then solve it or certify an answer to it."""

import inspect
import math
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from cvxdag import diagnostics
from cvxdag.backends.base import Backend
from cvxdag.backends.choice import Choice, accepting, choose, explanation
from cvxdag.backends.proof import best_bound, log_det_bound
from cvxdag.backends.run import REFIT_NOT_CONVERGED, Run
from cvxdag.core.arrays import Floats
from cvxdag.core.blas import threads_for
from cvxdag.core.dag import stack
from cvxdag.core.findings import Finding
from cvxdag.core.lazy import cp, pd
from cvxdag.core.options import ProblemOptions
from cvxdag.data import Design, read
from cvxdag.data.metadata import Metadata
from cvxdag.errors import FitWarning, FormulationError
from cvxdag.inference.adjustments import check_hidden, remove_hidden_causes, with_options
from cvxdag.inference.hidden import Terms
from cvxdag.inference.pruning.undetermined import undetermined_weights
from cvxdag.inference.recordings import reported_graph
from cvxdag.margins import margins
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point
from cvxdag.model.terms.acyclic import Acyclic
from cvxdag.model.terms.base import Constraint, Penalty
from cvxdag.model.terms.box import NonNegative
from cvxdag.model.terms.counting import EdgeCount
from cvxdag.model.terms.l1 import L1
from cvxdag.model.terms.squares import GaussianLikelihood, LeastSquares
from cvxdag.results.certificate import Certificate, coefficients_of
from cvxdag.results.result import Result
from cvxdag.results.verification import certificate_of, unproved_warning, verify_solution

# The share of a time limit for the steps before the final fit: selection, and hidden causes.
PREPARATION_SHARE = 0.7
# What the refit and the standard errors take after the search, under a score that reads each cell.
_SECONDS_PER_CELL = 2e-6


def warn(messages: Sequence[str]) -> list[str]:
    """Issue warnings that point at the first line outside this package, and return them."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        level, frame = level + 1, frame.f_back
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=level)
    return list(messages)


def _check_design(design: Design, given: Mapping[str, Any]) -> None:
    """Refuse an argument that contradicts how the design was built."""
    built = {"lags": design.P, "intercept": design.intercept, "standardize": design.standardize}
    for name, value in built.items():
        if given.get(name, value) != value:
            raise FormulationError(
                f"{name}={given[name]!r} conflicts with the Design, which was built with "
                f"{name}={value}. Leave {name} out, or pass design.dataset in place of the design"
            )


@dataclass(frozen=True, eq=False)
class _HiddenRequest:
    """Hidden causes that are still to be fitted, and the problem to state once they are removed.

    That problem has the terms of `unadjusted`, but for an objective from `restate` if it is given.
    """

    unadjusted: Formulation
    options: ProblemOptions
    terms: Terms
    restate: Callable[[Design], Formulation] | None

    def fulfil(self, run: Run) -> Formulation:
        design = remove_hidden_causes(self.unadjusted.design, self.options, self.terms, run)
        design = with_options(design, self.options)
        objective = (self.restate(design) if self.restate else self.unadjusted).objective
        return Formulation(design, objective, self.unadjusted.constraints)


class Problem(Formulation):
    """Minimise an objective over DAGs W and lagged effects A.

    Parameters
    ----------
    data : array, DataFrame, path, a list of them, the result of `read`, or a Design
        Rows are time steps. A list holds separate recordings. A `Design` brings its own `lags`,
        `intercept` and `standardize`, and other values are refused.
    lags : int, optional
        The number of lags P, by default 1; 0 gives the static model.
    objective : Penalty, optional
        A sum of scores and penalties. By default ``LeastSquares() + L1()``.
    constraints : list of Constraint, optional
        By default ``[NonNegative(), Acyclic()]``. `Acyclic` is added if it is left out.
    intercept : bool, optional
        Fit an unpenalised constant for each series. By default True.
    standardize : bool, optional
        Divide each series by its standard deviation first. Weights are then in those units.
        By default False.
    hidden, hidden_in, errors, min_strength
        As for `learn`. Hidden causes are fitted by the first `solve`, within its time limit, or
        as soon as anything else needs them, such as `certify` or the attribute `design`.
    by_recording : bool
        Let the recordings share the edges, and give each its own weights and levels. The objective
        must count or limit edges, and is by default ``GaussianLikelihood() + EdgeCount()``.

    Examples
    --------
    >>> import cvxdag as cd
    >>> data = cd.simulate(N=4, T=500, lags=1).data
    >>> cd.Problem(data, lags=1, objective=cd.LeastSquares() + cd.L1(0.02, 0.05)).solve().status
    'optimal'
    """

    _request: _HiddenRequest | None = None

    def __init__(
        self,
        data: Any,
        lags: int | None = None,
        *,
        objective: Penalty | None = None,
        constraints: Iterable[Constraint] | None = None,
        intercept: bool | None = None,
        standardize: bool | None = None,
        hidden: int = 0,
        hidden_in: Literal["noise", "observations"] = "noise",
        errors: Literal["classical", "robust"] = "classical",
        min_strength: float = 0.0,
        by_recording: bool = False,
    ) -> None:
        given = {name: value for name, value in locals().items() if value is not None}
        options = ProblemOptions.from_arguments(given)
        if isinstance(data, Design):
            _check_design(data, given)
        else:
            scaling = {"intercept": options.intercept, "standardize": options.standardize}
            data = Design(read(data), 1 if lags is None else lags, **scaling)
        design = data if options.hidden else with_options(data, options)
        if objective is None:
            objective = (
                GaussianLikelihood() + EdgeCount() if design._panel else LeastSquares() + L1()
            )
        super().__init__(
            design,
            objective,
            [NonNegative(), Acyclic()] if constraints is None else constraints,
            afresh=True,
        )
        if options.hidden:
            self._request_hidden(options, Terms(self.objective, self.constraints), None)

    def _request_hidden(
        self, options: ProblemOptions, terms: Terms, restate: Callable[[Design], Formulation] | None
    ) -> None:
        """Record a request for hidden causes, and drop the attributes that their fit will set."""
        check_hidden(options.hidden, self.N)
        terms = Terms(terms.objective, self.constraints)
        if self.parameters and all(one.value is not None for one in self.parameters):
            # The fit must not depend on the values that the Parameters have when it runs.
            frozen = terms(self.design)._now()
            terms = Terms(frozen.objective, frozen.constraints)
        unadjusted = Formulation.__new__(Formulation)
        vars(unadjusted).update(vars(self))
        vars(self).clear()
        self.names, self.N = unadjusted.names, unadjusted.N
        self.P, self.T = unadjusted.P, unadjusted.T
        self._request = _HiddenRequest(unadjusted, options, terms, restate)

    def _adopt(self, stated: Formulation) -> None:
        vars(self).update(vars(stated))
        self._request = None

    # Hidden from type checkers, which would otherwise accept any attribute of a Problem.
    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """Fit the requested hidden causes when an attribute that depends on them is read."""
            if (request := self._request) and name in vars(request.unadjusted):
                self._adopt(request.fulfil(Run()))
            return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        return (
            f"Problem(<{self.T} windows of {self.N} series>, lags={self.P}, "
            f"objective={self.objective!r}, constraints={list(self.constraints)!r})"
        )

    def solve(
        self,
        backend: Backend | str = "auto",
        time_limit: float | None = None,
        *,
        seed: int = 0,
        progress: bool | None = None,
        certify: bool = False,
    ) -> Result:
        """Find the best DAG that a backend can.

        Parameters
        ----------
        backend : {"auto", "multipliers", "subsets", "conic"}, a registered name or an instance
            ``"auto"`` proves optimality when that is quick, and otherwise uses the multipliers.
        time_limit : float, optional
            Seconds after which the search ends with its best DAG, as it does on Ctrl-C.
        seed : int
            The seed of the search.
        progress : bool, optional
            Show a bar on standard error. By default, only for a long run at a terminal.
        certify : bool
            Also work out a lower bound, as `certify` does, if the backend gives none. With a time
            limit, ``"auto"`` spends what is left of it on a bound in any case.
        """
        return self._solve_from(None, backend, Run(time_limit, seed, progress), certify)

    def _solve_from(
        self, start: Point | None, backend: Backend | str, run: Run, certify: bool
    ) -> Result:
        """Fit any hidden causes, fix the Parameters at their values, and solve, on one clock."""
        with run:
            problem, cut_short = self, None
            if request := self._request:
                step = run.part(PREPARATION_SHARE * run.remaining)
                # A finished fit is kept for later solves, so it does not use this solve's seed.
                step.seed = 0
                stated, cut_short = request.fulfil(step), step.stopped
                problem = Problem.__new__(Problem) if cut_short else self
                problem._adopt(stated)
            now = problem._now()
            now.start = None if now is problem else start
            result = now._solve(backend, run, certify)
        if cut_short:
            text = f"the fit of the hidden causes was cut short ({cut_short}), and the graph rests "
            doubts = warn([Finding.of("cut short", (), text, "on that unfinished fit")])
            stopped = run.stopped if run.stopped == "interrupt" else cut_short
            result = replace(result, stopped=stopped, warnings=(*result.warnings, *doubts))
        if values := {one.name(): np.asarray(one.value).tolist() for one in problem.parameters}:
            result = replace(result, settings={**result.settings, "parameters": values})
        return result

    def _solve(self, backend: Backend | str, run: Run, certify: bool) -> Result:
        automatic = isinstance(backend, str) and backend == "auto"
        time_limit = run.time_limit if run.time_limit < math.inf else None
        with threads_for(self.design.D):
            if automatic:
                choice = choose(self, run)
            else:
                choice = Choice(accepting(backend, self), "it was asked for")
            doubts = warn(diagnostics.before(self))
            reserve = _SECONDS_PER_CELL * self.N * self.T * self.reads_residual
            search = run.part(max(run.remaining - reserve, run.remaining / 2)) if reserve else run
            solution = choice.backend.solve(self, search)
            point, certificate = verify_solution(self, solution, choice.backend)
            metadata = replace(Metadata.of(self.design), link=self.link)
            with run._refitting(reserve / 2) as refit:
                graph = reported_graph(metadata, self, point)
            stopped = solution.stopped or (refit.stopped if self.inseparable else None)
            time_to_spare = automatic and time_limit is not None and not search.stopped
            if certificate.lower_bound == -math.inf and (certify or time_to_spare):
                bound = (best_bound if certify else log_det_bound)(self, certificate.objective, run)
                certificate = certificate_of(self, point, bound.value, bound.evidence)
            if stopped and (not certificate.optimal or stopped == REFIT_NOT_CONVERGED):
                doubts += warn([unproved_warning(stopped)])
            doubts += warn([*undetermined_weights(graph), *diagnostics.after(self, graph)])
        self._assign(point)
        return Result(
            graph=graph,
            certificate=certificate,
            backend=choice.backend.name,
            reason=choice.reason,
            stopped=stopped,
            history=solution.history,
            settings={
                "lags": self.P,
                "objective": repr(self.objective),
                "constraints": [repr(term) for term in self.constraints],
                "intercept": self.design.intercept,
                "standardize": self.design.standardize,
                "time_limit": time_limit,
                "seed": run.seed,
            },
            warnings=tuple(doubts),
            seconds=run.elapsed,
            _metadata=metadata,
            _order=None if solution.order is None else tuple(solution.order.tolist()),
        )

    def _assign(self, point: Point) -> None:
        """Leave the answer in the terms' own variables, as a CVXPY solve does."""
        if all(variable.id in point.variables for variable in self.variables):
            for variable in self.variables:
                variable.save_value(np.array(point.variables[variable.id]))
        else:
            # Both calls set the variables that they solve for. The objective's values come last.
            self.violations(point)
            self.value(point)

    def path(
        self,
        parameter: "cp.Parameter",
        values: Iterable[ArrayLike],
        backend: Backend | str = "auto",
        time_limit: float | None = None,
        *,
        seed: int = 0,
        progress: bool | None = None,
    ) -> list[Result]:
        """Solve at each value of a Parameter. The multipliers start from the previous answer.

        Parameters
        ----------
        parameter : cvxpy.Parameter
            One that a term holds. It gets its own value back at the end.
        values : iterable
            Neighbours should be close, as on a grid.
        backend, time_limit, seed, progress
            As for `solve`. The limit is for each value.

        Returns
        -------
        list of Result
            One for each value, or fewer after Ctrl-C.
        """
        stated = self._request.unadjusted if self._request else self
        if not any(parameter is one for one in stated.parameters):
            raise FormulationError(f"{parameter} is not a Parameter of this problem's terms")
        results: list[Result] = []
        original, start = parameter.value, None
        try:
            for value in values:
                parameter.value = value
                run = Run(time_limit, seed, progress)
                results.append(self._solve_from(start, backend, run, certify=False))
                start = results[-1].certificate._point
                if results[-1].stopped == "interrupt":
                    break
        finally:
            parameter.value = original
        return results

    def duals(self, result: Result, constraint: Constraint) -> list[Floats]:
        """Return how fast the objective would fall if a constraint were loosened.

        These are CVXPY's dual values in the convex problem of ``result.order``.

        Parameters
        ----------
        result : Result
            An answer to this problem.
        constraint : Constraint
            One of this problem's.

        Returns
        -------
        list of arrays
            One for each CVXPY constraint of the term, in its shape.
        """
        from cvxdag.backends.multipliers.duals import dual_values

        original = getattr(constraint, "_original", None)
        places = [k for k, term in enumerate(self.constraints) if term._original is original]
        if not places or isinstance(constraint, Acyclic):
            raise FormulationError(
                f"{constraint!r} is not one of this problem's convex constraints"
            )
        self._refuse_graph_terms("dual values")
        solved = result.problem
        if (
            solved is None
            or solved.design is not self.design
            or len(solved.constraints) != len(self.constraints)
        ):
            raise FormulationError(
                "the result must come from this problem's solve(), and not from a file"
            )
        point = result.certificate._point or Point(stack(result.W, result.A))
        return dual_values(solved, len(solved.summands) + places[0], result.order, point)

    def explain(self, time_limit: float | None = None) -> str:
        """Say what each term has compiled to, and which backend ``"auto"`` would take, and why.

        Parameters
        ----------
        time_limit : float, optional
            The one that `solve` would get, since more time allows a proof for more series.

        Examples
        --------
        >>> import cvxpy as cp
        >>> import cvxdag as cd
        >>> def fused(m):
        ...     return 0.1 * cp.norm1(m.lag(1) - m.lag(2))
        >>> data = cd.simulate(N=20, T=500, lags=2).data
        >>> objective = cd.LeastSquares() + cd.Penalty(fused)
        >>> print(cd.Problem(data, lags=2, objective=objective).explain().splitlines()[3])
          absolute value or positive part (400) of the coefficients; compiled
        """
        return explanation(self._now(frozen=False), Run(time_limit))

    def certify(
        self,
        W: ArrayLike,
        A: ArrayLike | None = None,
        time_limit: float | None = None,
        *,
        progress: bool | None = None,
    ) -> Certificate:
        """Check that a graph is feasible, and bound how far its objective is from the optimum.

        Small graphs get the optimum itself as their bound, and any size the log-det bound.

        Parameters
        ----------
        W : (N, N) array
            As [cause, effect]. Any weight that is not exactly zero is an edge.
        A : (P, N, N) or (N·P, N) array
            May be left out when there are no lags.
        time_limit : float, optional
            Seconds to spend on the bound; 30 at most by default.
        progress : bool, optional
            As for `solve`.
        """
        if (now := self._now()) is not self:
            return now.certify(W, A, time_limit, progress=progress)
        point = Point(coefficients_of(W, A, self.names, self.P))
        with Run(time_limit, progress=progress) as run, threads_for(self.design.D):
            upper = math.inf if self.violations(point) else self.value(point)
            bound = best_bound(self, upper, run)
        return certificate_of(self, point, bound.value, bound.evidence)

    def margins(
        self, result: Result, time_limit: float | None = None, *, progress: bool | None = None
    ) -> "pd.DataFrame":
        """Prove how much worse the best DAG is without each reported edge, and with it reversed.

        Parameters
        ----------
        result : Result
            An answer to this problem.
        time_limit : float, optional
            Seconds after which the margins that are still open are given as "at least".
        progress : bool, optional
            As for `solve`.

        Returns
        -------
        DataFrame
            A row for each edge of ``result.edges()``, with its `cause`, `effect` and `lag`.
            `margin` is the optimum with that edge forbidden, less the optimum. `reversed_margin`
            is the same with the effect ordered before the cause, and NaN for a lagged edge. Both
            are inf if the constraints allow no such DAG. Where `at_least` or `reversed_at_least`
            is True, the margin may be larger. `log_likelihood` and `reversed_log_likelihood` are
            the margins in nats, or NaN if the score is not Gaussian.

        Examples
        --------
        >>> import cvxdag as cd
        >>> problem = cd.Problem(cd.simulate(N=4, T=500, lags=1).data, lags=1)
        >>> table = problem.margins(problem.solve())
        >>> bool((table["margin"] > 0).all()), bool(table["at_least"].any())
        (True, False)
        """
        return margins(self._now(), result, Run(time_limit, progress=progress))
