"""The value and the feasibility of a point, from the terms' own CVXPY forms.

Nothing here rests on the compiler. Variables that the point leaves open are left to a solver.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdag.core.arrays import Floats
from cvxdag.core.caching import cached_property
from cvxdag.model.compiler.forms import Form, column_cost
from cvxdag.model.compiler.trees import Evaluator, dense
from cvxdag.model.point import Point
from cvxdag.model.program import cvxpy_trees
from cvxdag.model.rescale import Rescaler
from cvxdag.model.terms.base import Constraint
from cvxdag.model.terms.variables import Model

FEASIBILITY = 1e-6
_PROBES = 3
_VALUE_BY_STATUS = {cp.INFEASIBLE: np.inf, cp.INFEASIBLE_INACCURATE: np.inf, cp.UNBOUNDED: -np.inf}


def _minimum(objective: cp.Expression, constraints: Sequence[cp.Constraint]) -> float:
    """Minimise without `cp.Problem.solve`, whose warnings cannot be silenced for one thread."""
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    for solver, options in [
        (cp.CLARABEL, {}),
        (cp.SCS, {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 10_000}),
    ]:
        data, chain, inverse = problem.get_problem_data(solver, ignore_dpp=True, solver_opts={})
        solution = chain.invert(chain.solve_via_data(problem, data, False, False, options), inverse)
        if solution.status in cp.settings.SOLUTION_PRESENT:
            problem.unpack(solution)
            return float(solution.opt_val)
        if solution.status in _VALUE_BY_STATUS:
            return _VALUE_BY_STATUS[solution.status]
    return np.inf


class Evaluation:
    """One point under the `forms` of a formulation, which were compiled on a `symbolic` model."""

    def __init__(self, symbolic: Model, forms: Sequence[Form], point: Point, offset: bool) -> None:
        self.m, self.forms, self.point = symbolic, forms, point
        self.offset: bool | Floats = point.offset if offset and point.offset is not None else offset
        self.reads = any("residual" in form.touched and not form.column_form for form in forms)

    def _known(self, B: Floats, residual: Floats | None) -> dict[int, Floats]:
        """Return the values of the model's variables, given `B` (D, N) as CVXPY has it."""
        m, precision, known = self.m, self.point.precision, dict(self.point.variables)
        if m.fits_scale:
            if precision is None:
                return known
            known[m.precision.id], B = precision, B * precision
        known |= {block.id: part for block, part in zip(m.blocks, np.split(B, [m.N]), strict=False)}
        return known if residual is None else known | {m.residual_variable.id: residual}

    @cached_property
    def _at_point(self) -> Evaluator:
        residual, B = None, self.point.coefficients.T
        if self.reads and self.offset is not True:
            residual = self.m.rows[:, : self.m.N] - self.m.rows @ B - self.offset
        return Evaluator(self._known(B, residual))

    @cached_property
    def _probes(self) -> list[Evaluator]:
        """Zero, and points of ordinary size, which show how far each condition can move at all."""
        m, generator = self.m, np.random.default_rng(0)
        spread = np.sqrt(np.maximum(np.diag(m.design.gram), 1e-300))
        sizes = np.minimum(spread[: m.N] / spread[:, None], 1.0)
        probes = []
        for scale in [0.0, *[1.0] * _PROBES]:
            B, residual = scale * sizes * generator.normal(size=sizes.shape), None
            if self.reads:
                residual = 1e-3 * scale * spread[: m.N] * generator.normal(size=(m.T, m.N))
            own = self.point.variables.items()
            moved = {key: scale * np.full_like(value, np.abs(value).max()) for key, value in own}
            probes.append(Evaluator(self._known(B, residual) | moved))
        return probes

    @cached_property
    def _fixed_model(self) -> Model:
        m, B = self.m, self.point.coefficients.T
        return Model(m.design, fits_scale=m.fits_scale, offset=self.offset, fixed=B)

    def _is_determined(self, form: Form) -> bool:
        known = self._at_point.variables
        return all(variable.id in known for tree in form.trees for variable in tree.variables())

    def _excess(self, constraint: cp.Constraint) -> float:
        """Return the largest miss of an entry that is more than rounding at its own scale, or 0."""
        sides = [dense(self._at_point(side)) for side in constraint.args]
        with np.errstate(invalid="ignore"):
            miss = _violations(constraint, sides)
        if not np.isfinite(miss).all():
            return np.inf
        size = sum(_sizes(side, miss.shape) for side in sides) / len(sides)
        if (miss > FEASIBILITY * size).any():
            size = np.maximum(size, self._reach(constraint, miss.shape))
        return float(np.max(miss, where=miss > FEASIBILITY * size, initial=0.0))

    def _reach(self, constraint: cp.Constraint, shape: tuple[int, ...]) -> Floats:
        """Return how far each entry of a constraint moves at weights of ordinary size."""
        reach = np.full(shape, 0.0 if constraint.variables() else 1.0)
        for side in constraint.args:
            rest, *moved = (dense(probe(side)) for probe in self._probes)
            with np.errstate(invalid="ignore"):
                reach = np.max([reach, *(_sizes(x - rest, shape) for x in moved)], axis=0)
        # The cap at 1 gives a sum of many weights the same tolerance as a single weight.
        return np.minimum(reach, np.maximum(1.0, FEASIBILITY * reach))

    def value(self) -> float:
        """Return the objective, at the best values of the variables that the point leaves open."""
        costs = [form for form in self.forms if not isinstance(form.term, Constraint)]
        general = [form for form in self.forms if not form.column_form]
        unknown = self.offset is True or (self.m.fits_scale and self.point.precision is None)
        if unknown or not all(map(self._is_determined, general)):
            return self._least_value(costs, [form for form in general if form not in costs])
        point = replace(self.point, offset=None) if self.offset is False else self.point
        total = 0.0
        for form in costs:
            if form.column_form:
                total += column_cost(form.column_form, point)
            elif not form.trees:
                total += self._proximal_value(form)
            # Outside its domain an atom may still have a finite value, which means nothing.
            elif any(map(self._excess, form.trees[0].domain)):
                return np.inf
            else:
                total += form.factor * float(np.sum(self._at_point(form.trees[0])))
        return np.inf if np.isnan(total) else total

    def _proximal_value(self, form: Form) -> float:
        """Return the value of a proximal form that came without an expression."""
        assert form.lowered is not None
        X = self._at_point(self.m.residual_variable if form.needs_rows else self.m.scaled)
        return form.lowered.rest(dict.fromkeys(form.lowered.leaves(), X.T.ravel()))

    def _least_value(self, costs: Sequence[Form], limits: Sequence[Form]) -> float:
        m = self._fixed_model
        objective: cp.Expression = sum(f.factor * cvxpy_trees(f, m, self.m)[0] for f in costs)
        if any(not limit.variables() and not limit.value() for limit in objective.domain):
            return np.inf
        if not objective.variables():
            return float(np.sum(objective.value))
        undetermined = [c for form in limits for c in cvxpy_trees(form, m, self.m) if c.variables()]
        rescaler = Rescaler(m)
        objective = rescaler.expression(objective)
        undetermined = [rescaler.constraint(constraint, strict=True) for constraint in undetermined]
        guess = {
            v.id: dense(v.project(np.full(v.shape, float(m.fits_scale))))
            for v in objective.variables()
        }
        # Solvers stop at absolute tolerances too, so the objective is brought near 1.
        size = abs(float(np.sum(Evaluator(guess)(objective))))
        size = size if 0 < size < np.inf and not m.fits_scale else 1.0
        return size * _minimum(objective / size, undetermined)

    def violations(self) -> list[str]:
        """Name the constraints, beyond bounds, that the point misses."""
        found, undetermined, owners = [], [], []
        for form in self.forms:
            if form.column_form or not isinstance(form.term, Constraint):
                continue
            excess = 0.0
            for constraint in (
                form.trees
                if self._is_determined(form)
                else cvxpy_trees(form, self._fixed_model, self.m)
            ):
                if any(v.id not in self._at_point.variables for v in constraint.variables()):
                    undetermined.append(constraint)
                    owners.append(repr(form.term))
                elif any(self._excess(limit) for side in constraint.args for limit in side.domain):
                    excess = np.inf
                else:
                    excess = max(excess, self._excess(constraint))
            if excess:
                found.append(f"{form.term!r} is violated by {excess:.3g}")
        if undetermined:
            rescaler = Rescaler(self._fixed_model)
            scaled = [rescaler.constraint(constraint, strict=True) for constraint in undetermined]
            if _minimum(cp.Constant(0.0), scaled) == np.inf:
                found.append(f"{', '.join(dict.fromkeys(owners))} cannot be met at these weights")
        return found


def _violations(constraint: Any, sides: Sequence[Floats]) -> Floats:
    """Return by how much each entry of a constraint fails, given the values of its sides."""
    if isinstance(constraint, cp.constraints.Inequality):
        return np.asarray(np.maximum(sides[0] - sides[1], 0.0))
    if not all(np.isfinite(side).all() for side in sides):
        return np.array(np.inf)
    return dense(constraint.copy([cp.Constant(side) for side in sides]).residual)


def _sizes(values: Floats, shape: tuple[int, ...]) -> Floats:
    """Return the finite magnitudes of one side of a constraint, for each of its entries."""
    finite = np.nan_to_num(np.abs(values), posinf=0.0)
    return finite if finite.shape == shape else np.full(shape, finite.max())
