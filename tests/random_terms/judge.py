"""Holding cvxdag's answer to a case against plain CVXPY's.

python -m tests.random_terms.judge SEED ...    shows those cases, with their routes and verdicts
"""

import itertools
import sys
import warnings

import cvxpy as cp
import numpy as np
from scipy import sparse

import cvxdag as cd
from tests.random_terms.cases import LIKELIHOODS, draw

RIGHT, ADMITTED = "within 1e-4", "says that it is not"
WRONG, UNJUDGED = "wrong in silence", "oracle failed"
TOLERANCE = 1e-4
# The constraints that are drawn are near unit size, so this tolerance is absolute.
FEASIBLE = 1e-5


class OracleFailed(Exception):
    pass


def breach_of_attributes(variable):
    """Return how far a variable's value is from what its attributes allow."""
    V, has = variable.value, variable.attributes
    if V is None:
        return np.inf
    V, breaches = V.toarray() if sparse.issparse(V) else np.asarray(V), [0.0]
    for sign, signed, definite in ((1, "nonneg pos", "PSD"), (-1, "nonpos neg", "NSD")):
        if any(has[name] for name in signed.split()):
            breaches.append(np.max(-sign * V))
        if has[definite]:
            breaches.append(-np.linalg.eigvalsh(sign * V)[0])
    if has["symmetric"] or has["PSD"] or has["NSD"]:
        breaches.append(np.abs(V - V.T).max())
    if has["diag"] or has["sparsity"]:
        outside = V.copy()
        outside[np.diag_indices(len(V)) if has["diag"] else tuple(has["sparsity"])] = 0
        breaches.append(np.abs(outside).max())
    if has["bounds"] is not None:
        lower, upper = variable.bounds
        breaches.append(np.max(np.maximum(lower - V, V - upper)))
    return max(breaches)


class Oracle:
    """A case in plain CVXPY. It shares the user's own variables with the case's terms."""

    def __init__(self, case):
        self.m, self.objective, self.constraints = case.plain()
        self._linked = case.scores[0] in LIKELIHOODS.values() and not case.l1
        self._floor = 1e-3 * min(1, self.m.data.var(axis=0).sum())

    def slack(self, value):
        return TOLERANCE * max(abs(value), self._floor)

    def breach(self, order):
        """Return the most by which the variables' values break a constraint or a domain."""
        stated = [self.m.follows(order), *self.constraints]
        domains = [side.domain for one in self.constraints for side in one.args]
        conditions = itertools.chain(stated, self.objective.domain, *domains)
        variables = cp.Problem(cp.Minimize(self.objective), stated).variables()
        if (breach := max(map(breach_of_attributes, variables))) == np.inf:
            return breach
        return np.max([breach, *(np.max(one.violation()) for one in conditions)])

    def saturates(self):
        """Tell whether a likelihood's last optimum is only approached, as on separable data."""
        predicted = self.m.prediction.value
        return self._linked and predicted is not None and np.abs(predicted).max() > 15

    def optimum(self, order):
        """Return the least objective for an ordering: inf if infeasible, −inf if unbounded."""
        constraints = [self.m.follows(order), *self.constraints]
        program = cp.Problem(cp.Minimize(self.objective), constraints)
        tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-9)
        for solver, options in (
            (cp.CLARABEL, tight),
            (cp.CLARABEL, {"max_step_fraction": 0.8}),
            (cp.SCS, {"eps": 1e-8, "max_iters": 5000}),
        ):
            # CVXPY can fail on sum_largest if the variables hold values.
            for variable in program.variables():
                variable.value = None
            try:
                program.solve(solver=solver, warm_start=False, **options)
            except cp.SolverError:
                continue
            except Exception as error:
                raise OracleFailed(f"CVXPY raises {error!r}") from error
            if program.status in (cp.INFEASIBLE, cp.UNBOUNDED):
                return program.value
            solved = program.status == cp.OPTIMAL and np.isfinite(program.value)
            if solved and self.breach(order) <= FEASIBLE:
                return program.value
        raise OracleFailed(f"CVXPY ends as {program.status}")


def judge_error(oracle, error):
    said = f"{type(error).__name__}: {error}"
    optima = map(oracle.optimum, itertools.permutations(range(oracle.m.N)))
    if isinstance(error, cd.InfeasibleError):
        right = all(optimum == np.inf for optimum in itertools.islice(optima, 24))
    elif isinstance(error, cd.UnboundedError):
        right = any(optimum == -np.inf or oracle.saturates() for optimum in optima)
    else:
        right = isinstance(error, cd.BackendError)
    return ADMITTED if right else WRONG, said


def rivals(order):
    """Yield the orderings that a lower bound is tried on: the reverse, and a swap at each end."""
    yield from (order[::-1], [order[1], order[0], *order[2:]], [*order[:-2], order[-1], order[-2]])


def judge_answer(oracle, result, warned):
    claimed, bound, order = result.objective, result.certificate.lower_bound, list(result.order)
    if not np.isfinite(claimed):
        return WRONG, f"the objective is {claimed}"
    B = np.vstack([result.certificate.W, *result.certificate.A])
    oracle.m.assign(B, result.certificate._point.offset)
    if not (breach := oracle.breach(order)) <= FEASIBLE:
        return WRONG, f"a constraint or a domain is broken by {breach:.3g}"
    if not abs((value := float(oracle.objective.value)) - claimed) <= oracle.slack(claimed):
        return WRONG, f"the objective is given as {claimed:.8g}, and is {value:.8g}"
    if result.status == "optimal" and not claimed - bound <= oracle.slack(claimed):
        return WRONG, f"{claimed:.8g} is called optimal, with the bound {bound:.8g}"
    best = oracle.optimum(order)
    said = f"{claimed:.8g} for CVXPY's {best:.8g}; {result.backend}, {result.status}"
    said += f", stopped by {result.stopped}" if result.stopped else ""
    if bound > -np.inf:
        least = min(best, *map(oracle.optimum, rivals(order)))
        if least < bound - oracle.slack(bound) / 10:
            return WRONG, f"the lower bound {bound:.8g} is beaten by {least:.8g}: {said}"
    if abs(claimed - best) <= oracle.slack(claimed):
        return RIGHT, said
    if claimed < best:
        return UNJUDGED, said
    return ADMITTED if result.stopped and warned else WRONG, said


def judge(case):
    """Solve a case. Return one of the four verdicts, and the grounds for it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        oracle = Oracle(case)
        try:
            try:
                result = case.problem().solve(case.backend)
            except Exception as error:
                return judge_error(oracle, error)
            return judge_answer(oracle, result, any(w.category is cd.FitWarning for w in caught))
        except OracleFailed as how:
            return UNJUDGED, str(how)


if __name__ == "__main__":
    for seed in sys.argv[1:]:
        print(seed, *draw(int(seed)).words, sep="\n  ")
        print(*judge(draw(int(seed))), sep=": ")
        print(draw(int(seed)).problem().explain())
