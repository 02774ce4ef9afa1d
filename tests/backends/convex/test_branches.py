import itertools
from dataclasses import replace

import numpy as np
import pytest

import cvxdag as cd
from cvxdag.backends.conic import Conic
from cvxdag.backends.convex.branches import LIFTED, BranchEvidence, permitted
from cvxdag.backends.convex.masked import MaskedProblem
from cvxdag.core.dag import precedes
from cvxdag.model.lasso.problem import ColumnForm, LassoProblem
from cvxdag.model.stored import StoredFormulation
from tests.backends.convex import support
from tests.oracle import enumerate_optimum, sample


@pytest.fixture(scope="module")
def proved():
    problem = cd.Problem(sample("long", 4, 0), 1)
    return problem, Conic(lifted=True).solve(problem, cd.Run()), enumerate_optimum(problem)


def test_the_bound_is_found_again_with_or_without_the_terms(proved):
    problem, solution, optimum = proved
    for columns, formulation in [
        (problem.columns, problem),
        (problem.columns, StoredFormulation(problem.columns)),
        (None, problem),
    ]:
        assert optimum * (1 - 1e-6) <= solution.evidence.recheck(columns, formulation) <= optimum


def test_a_lifted_bound_is_found_again(proved):
    problem = proved[0]
    root = BranchEvidence(pairs=np.array([[-1, -1]]), proofs=np.array([LIFTED]), size=2.0)
    value = problem.to_cvxpy().solve(solver="CLARABEL")
    assert root.recheck(problem.columns, StoredFormulation(problem.columns)) == pytest.approx(
        value, rel=2e-6
    )


def test_every_ordering_is_under_exactly_one_leaf(proved):
    leaves = [permitted(before) for _, before, _, leaf in proved[1].evidence._walk(4) if leaf]
    assert len(leaves) > 2
    for order in itertools.permutations(range(4)):
        assert sum(not (precedes(order) & ~allowed).any() for allowed in leaves) == 1


@pytest.mark.parametrize(
    "tamper",
    [
        lambda e: {"pairs": e.pairs[:-1], "proofs": e.proofs[:-1]},
        lambda e: {"pairs": np.tile(e.pairs, (2, 1)), "proofs": np.tile(e.proofs, 2)},
        lambda e: {"pairs": e.pairs[:0], "proofs": e.proofs[:0]},
        lambda e: {"pairs": np.where(e.pairs >= 0, e.pairs + 4, -1)},
        lambda e: {"pairs": np.where(e.pairs >= 0, e.pairs[0], -1)},
        lambda e: {"pairs": np.where(e.pairs >= 0, 0, -1)},
        lambda e: {"pairs": e.pairs + 0.5},
        lambda e: {"pairs": "tree"},
        lambda e: {"proofs": 0 * e.proofs},
        lambda e: {"proofs": e.proofs + 7},
        lambda e: {"proofs": None},
        lambda e: {"size": -1.0},
        lambda e: {"size": np.nan},
        lambda e: {"size": None},
    ],
)
def test_a_broken_tree_proves_nothing(proved, tamper):
    problem, solution, _ = proved
    broken = replace(solution.evidence, **tamper(solution.evidence))
    assert broken.recheck(problem.columns, problem) == -np.inf


def test_a_changed_tree_never_proves_too_much(proved):
    problem, solution, optimum = proved
    evidence = solution.evidence
    swapped = replace(evidence, pairs=np.where(evidence.pairs >= 0, (evidence.pairs + 1) % 4, -1))
    assert swapped.recheck(problem.columns, problem) < optimum * (1 - 1e-5)
    for size in (1e-12, 1e12):
        assert replace(evidence, size=size).recheck(problem.columns, problem) <= optimum


def test_a_failing_solver_confirms_nothing(proved, monkeypatch):
    support.spoil(monkeypatch, support.inaccurate)
    assert proved[1].evidence.recheck(None, proved[0]) == -np.inf


@pytest.mark.parametrize("likelihood", [False, True])
def test_the_stored_arrays_give_the_same_problem_as_the_kernels(likelihood):
    random = np.random.default_rng(0)
    design = cd.Problem(sample("short", 3, 0), 1).design
    ridge, prior = random.uniform(0, 0.3, (2, 6, 3))
    form = ColumnForm(
        gram=design.gram,
        weight=2.0 if likelihood else np.array([1.0, 2.0, 0.5]),
        likelihood=likelihood,
        l1=random.uniform(0, 0.05, (6, 3)),
        ridge=ridge,
        pull=ridge * prior,
        constant=(ridge * prior**2).sum(axis=0) / 2 + 0.01,
        lower=-0.02,
        upper=0.25,
    )
    columns, allowed = LassoProblem.add([form], design), precedes([2, 0, 1])
    answer = MaskedProblem(StoredFormulation(columns), 1.0).solve(allowed, None)
    assert answer.value == pytest.approx(columns.fit(allowed).objective, rel=1e-7)
