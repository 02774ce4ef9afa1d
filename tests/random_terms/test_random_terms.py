"""Random terms are solved as plain CVXPY solves them, and are drawn from all that CVXPY has."""

import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.atoms.atom import Atom

import cvxdag as cd
from cvxdag.backends.convex.first_order.primal_dual import PrimalDual
from cvxdag.backends.convex.solution import support_of
from cvxdag.backends.convex.splitting import Splitting
from cvxdag.model.compiler.trees import nodes
from cvxdag.model.point import Point
from tests.random_terms import atoms
from tests.random_terms.cases import Case, draw, squares
from tests.random_terms.judge import ADMITTED, RIGHT, WRONG, Oracle, judge, judge_answer

pytestmark = pytest.mark.filterwarnings("ignore")


def descendants(kind):
    for child in kind.__subclasses__():
        if child.__module__.startswith("cvxpy."):
            yield child.__name__
        yield from descendants(child)


def test_all_that_cvxpy_has_is_drawn_or_left_out_for_a_reason():
    drawn = {name for keywords in atoms.ATTRIBUTES for name in keywords}
    for table in (atoms.MAPS, atoms.ATOMS, atoms.CONES):
        for name in table:
            trees = [atoms.use(table, name, cp.Variable((4, 3)), k) for k in range(6)]
            assert all(tree.is_dcp() for tree in trees), name
            drawn |= {name} | {kind.__name__ for n in nodes(*trees) for kind in type(n).__mro__}
    offered = {name for name, value in vars(cp.atoms).items() if callable(value)}
    offered |= {*descendants(Atom), *descendants(cp.Constraint), *cp.Variable().attributes}
    assert offered - drawn - set(" ".join(atoms.LEFT_OUT.values()).split()) == set()


@pytest.mark.parametrize("seed", range(24))
def test_an_answer_is_cvxpys_for_its_ordering(seed):
    verdict, grounds = judge(case := draw(seed))
    assert verdict == RIGHT, (grounds, case.words)


def scaled_objective(result):
    return replace(result.certificate, objective=1.01 * result.objective)


def raised_bound(result):
    return replace(result.certificate, lower_bound=1.01 * result.objective)


def cycle(result):
    return replace(result.certificate, W=result.certificate.W + 0.01)


@pytest.mark.parametrize("spoil", [scaled_objective, raised_bound, cycle])
def test_a_spoilt_answer_is_judged_wrong(spoil):
    case = Case(cd.simulate(3, 50).data, 1, True, "auto", scores=[squares], l1=0.02)
    result = case.problem().solve()
    assert judge_answer(Oracle(case), result, False)[0] == RIGHT
    spoilt = replace(result, certificate=spoil(result))
    assert judge_answer(Oracle(case), spoilt, False)[0] == WRONG


def test_an_answer_that_falls_short_must_say_so():
    case = Case(cd.simulate(3, 50).data, 1, True, "auto", scores=[squares], l1=0.02)
    plain = case.problem()
    empty = plain.certify(np.zeros((3, 3)), np.zeros((1, 3, 3)))
    short = replace(plain.solve(), certificate=empty)
    assert judge_answer(Oracle(case), short, True)[0] == WRONG
    assert judge_answer(Oracle(case), replace(short, stopped="time limit"), True)[0] == ADMITTED


def test_no_compiled_form_differs_from_its_expression():
    # A form that fails its check gives way to CVXPY, so the answers would not show it.
    for seed in range(100):
        assert not [form for form in draw(seed).problem().forms if "failed" in form.origin], seed


def test_the_first_order_method_alone_reaches_the_optimum_of_an_ordering():
    cases = ((case, case.problem()) for case in map(draw, range(0, 4000, 4)))
    compiled = (
        pair for pair in cases if pair[1].inseparable and all(f.lowered for f in pair[1].forms)
    )
    for case, problem in itertools.islice(compiled, 12):
        order, D = np.arange(problem.N), problem.design.D
        solver = PrimalDual(Splitting(problem, [form.lowered for form in problem.forms]))
        fit = solver.minimise(support_of(order, D), Point(np.zeros((problem.N, D))), 1e-9, None)
        assert fit.feasible, case.words
        assert fit.objective == pytest.approx(Oracle(case).optimum(order), rel=1e-5), case.words
