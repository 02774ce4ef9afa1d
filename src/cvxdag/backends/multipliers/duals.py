"""The multipliers of a term's constraints at an answer."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from cvxdag.backends.convex.first_order.primal_dual import PrimalDual
from cvxdag.backends.convex.solution import support_of
from cvxdag.backends.convex.solvers import CanonicalProblem, fallback_solvers
from cvxdag.backends.convex.splitting import Splitting
from cvxdag.backends.multipliers.path_general import GeneralPath
from cvxdag.backends.multipliers.settings import Settings
from cvxdag.core.arrays import Floats
from cvxdag.core.dag import precedes
from cvxdag.errors import BackendError
from cvxdag.model.compiler.cvxpy_form import checked_constraints
from cvxdag.model.compiler.lowering import slack
from cvxdag.model.compiler.pieces import Restriction
from cvxdag.model.compiler.walk import Walker
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point


def dual_values(
    formulation: Formulation, place: int, order: Sequence[int], point: Point
) -> list[Floats]:
    """Solve the problem of an ordering again, and return the duals of the form at one `place`."""
    form, compiler = formulation.forms[place], formulation.compiler
    if GeneralPath(formulation).refusal(Settings(inner="split")):
        return _by_cvxpy(formulation, place, order)
    trees = form.trees or checked_constraints(form.term, compiler.model)  # type: ignore[arg-type]
    # As bounds they would have no multipliers, so each constraint becomes a piece of its own.
    apart = compiler.constraints(
        Walker(compiler.model, compiler.leaves, offset=True), trees, apart=True
    )
    others = [one.lowered for one in formulation.forms if one is not form and one.lowered]
    solver = PrimalDual(Splitting(formulation, [apart, *others]))
    support = support_of(np.array(order), formulation.design.D)
    fit = solver.minimise(support, point, 1e-11, None)
    if not fit.feasible:
        raise BackendError(f"the multipliers of {form.term!r} did not settle")
    found = []
    for tree, piece, y in zip(trees, apart.pieces, fit.state.duals, strict=False):
        assert isinstance(piece, Restriction)
        found.append(0.0 - y[-piece.count :].reshape(slack(tree)[0].shape))
        if not isinstance(tree, cp.SOC):
            tree.save_dual_value(found[-1])
    return found


def _by_cvxpy(formulation: Formulation, place: int, order: Sequence[int]) -> list[Floats]:
    program, forms = formulation.program(), formulation.forms
    problem = program.problem(precedes(order))
    canonical = CanonicalProblem(problem.objective.expr, problem.constraints)
    if canonical.solve(fallback_solvers(), None).status not in ("solved", "inaccurate"):
        raise BackendError(f"CVXPY found no multipliers for {forms[place].term!r}")
    return [
        one.dual_value[0] if isinstance(one, cp.SOC) else np.asarray(one.dual_value)
        for one in program.parts[place]
    ]
