"""Terms that CVXPY's own helpers misreport, each against a spelling that avoids them."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import cvxdag as cd
from cvxdag.model.compiler.nonfinite import refuse_nonfinite
from cvxdag.model.compiler.trees import Evaluator, nodes
from tests.random_terms import atoms

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning", "ignore:.*sparse CVXPY")

X = cd.simulate(3, 80, 1, edges=3, signed=True, seed=1).data + np.array([2.0, -1.0, 0.5])
WINDOWS = np.hstack([X[1:], X[:-1]])
BASE = cd.LeastSquares() + cd.L1(0.02, 0.02)
BACKENDS = pytest.mark.parametrize("backend", ["multipliers", "conic"])


def optimum(backend, objective=BASE, constraint=None, **options):
    constraints = [cd.Constraint(constraint)] if constraint else []
    result = cd.Problem(X, 1, objective=objective, constraints=constraints, **options).solve(
        backend
    )
    assert result.stopped is None
    return result.objective


def close(value):
    return pytest.approx(value, rel=1e-5)


def test_every_node_is_evaluated_in_its_own_shape():
    x = cp.Variable((4, 3))
    trees = [
        atoms.use(t, name, x, k) for t in (atoms.MAPS, atoms.ATOMS) for name in t for k in (0, 1)
    ]
    trees += [f(x, keepdims=True) for f in (cp.norm1, cp.norm_inf, cp.pnorm)]
    trees += [cp.abs(x - sparse.eye_array(4, 3)), cp.exp(cp.multiply(sparse.eye_array(4, 3), x))]
    evaluate = Evaluator({x.id: np.full((4, 3), 0.01)})
    for node in nodes(*trees):
        assert np.shape(evaluate(node)) == node.shape, type(node)


CAPS, ABOVE = np.array([0.2, -0.1, 0.05]), np.triu_indices(3, 1)


@BACKENDS
@pytest.mark.parametrize(
    ("spelling", "plain"),
    [
        (lambda m: cp.upper_tri(m.A) <= CAPS[:, None], lambda m: m.A[ABOVE] <= CAPS),
        (
            lambda m: cp.log_sum_exp(cp.upper_tri(m.A) - CAPS[:, None]) <= 0.8,
            lambda m: cp.log_sum_exp(m.A[ABOVE] - CAPS) <= 0.8,
        ),
        (
            lambda m: cp.lambda_sum_largest(atoms.symmetric(cp.cumsum(m.A)), 2) <= 0.1,
            lambda m: cp.lambda_sum_largest(atoms.symmetric(np.tri(3) @ m.A), 2) <= 0.1,
        ),
        (lambda m: cp.norm1(cp.real(m.A)) <= 0.1, lambda m: cp.norm1(m.A) <= 0.1),
        (lambda m: cp.sum_largest(cp.abs(m.A), 9.0) <= 0.1, lambda m: cp.norm1(m.A) <= 0.1),
        (
            lambda m: cp.norm1(m.A, axis=0) <= np.array([0.05, np.inf, 0.02]),
            lambda m: cp.norm1(m.A, axis=0)[[0, 2]] <= np.array([0.05, 0.02]),
        ),
        (
            lambda m: cp.sum(m.A, axis=1) - np.array([-np.inf, 0.9, -np.inf]) >= 0,
            lambda m: cp.sum(m.A[1]) >= 0.9,
        ),
    ],
)
def test_a_constraint_means_what_its_plain_spelling_does(spelling, plain, backend):
    assert optimum(backend, constraint=spelling) == close(optimum("conic", constraint=plain))


def test_sum_largest_of_a_variable_that_holds_a_value():
    V = cp.Variable((3, 3), value=np.eye(3))
    near = BASE + cd.Penalty(lambda m: cp.sum_squares(m.A - V))
    largest = optimum("conic", near, lambda m: cp.sum_largest(cp.abs(V), 0.5) <= 0.02)
    assert largest == close(optimum("conic", near, lambda m: cp.abs(V) <= 0.04))


@pytest.mark.parametrize("cap", [np.where(np.eye(3), 0.1, np.inf), np.full((3, 3), np.inf)])
def test_an_infinite_limit_on_entries_is_a_bound(cap):
    limits = cd.Constraint(lambda m: [cap >= m.A, -cap - m.A <= 0])
    columns = cd.Problem(X, 1, constraints=[limits]).columns
    assert (np.broadcast_to(columns.upper, (3, 6))[:, 3:] == cap).all()
    assert (np.broadcast_to(columns.lower, (3, 6))[:, 3:] == -cap).all()


W, INFINITE = cp.Variable((2, 2)), np.array([[1.0, np.inf], [1.0, 1.0]])


@pytest.mark.parametrize(
    "tree",
    [
        cp.sum(cp.multiply(INFINITE, cp.abs(W))),
        cp.sum(cp.log_sum_exp(INFINITE @ W)),
        cp.norm1(W / np.eye(2)),
        cp.normNuc(W - INFINITE),
        cp.norm1(cp.multiply(sparse.csr_array(INFINITE), W)),
        cp.max(cp.multiply(-INFINITE, W)) <= 1,
        W >= INFINITE,
        W == INFINITE,
        np.nan >= W,
    ],
)
def test_a_constant_that_leaves_a_term_no_value_is_refused(tree):
    with pytest.raises(cd.FormulationError, match="inf or NaN"):
        refuse_nonfinite([tree])


def test_an_infinite_constant_that_only_switches_entries_off_is_kept():
    scale = np.where(np.eye(3), 1.0, np.inf)
    plain = optimum("auto", BASE + cd.Penalty(lambda m: cp.sum(cp.pos(cp.diag(m.A)))))
    for spelling in (lambda m: cp.pos(m.A - (scale - 1)), lambda m: cp.pos(m.A / scale)):
        penalty = cd.Penalty(lambda m, spelling=spelling: cp.sum(spelling(m)))
        assert optimum("multipliers", BASE + penalty) == close(plain)


@BACKENDS
@pytest.mark.parametrize(
    ("keywords", "limits"),
    [
        ({"nonneg": True, "bounds": [-1, 0.02]}, lambda V: [V >= 0, V <= 0.02]),
        ({"nonpos": True, "bounds": [cp.Constant(-0.01), 1]}, lambda V: [V <= 0, V >= -0.01]),
        ({"diag": True}, lambda V: V[~np.eye(3, dtype=bool)] == 0),
        ({"sparsity": np.triu_indices(3)}, lambda V: V[np.tril_indices(3, -1)] == 0),
        ({"symmetric": True, "nonneg": True}, lambda V: [V == V.T, V >= 0]),
    ],
)
def test_attributes_of_a_variable_mean_what_constraints_do(keywords, limits, backend):
    V, free = cp.Variable((3, 3), **keywords), cp.Variable((3, 3))
    found = optimum(backend, BASE + cd.Penalty(lambda m: cp.sum_squares(m.A - V)))
    near = cd.Penalty(lambda m: cp.sum_squares(m.A - free))
    assert found == close(optimum("conic", BASE + near, lambda m: limits(free)))
    assert (1 * V).value + np.zeros((3, 3)) == pytest.approx(free.value, abs=1e-3)


SCORES = [
    lambda R: cp.sum(cp.abs(R)) / 80,
    lambda R: cp.sum(cp.norm(R, axis=0)) / 9,
    lambda R: cp.sum_squares(R) / 160,
]


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("rows", [WINDOWS, WINDOWS - WINDOWS.mean(axis=0)])
@pytest.mark.parametrize("score", SCORES)
def test_a_score_on_the_users_own_rows_has_no_intercept(score, rows, intercept):
    own = cd.Score(lambda m: score(rows[:, :3] - rows @ m.B)) + cd.L1(0.02, 0.02)
    result = cd.Problem(X, 1, objective=own, constraints=[], intercept=intercept).solve(
        "multipliers"
    )
    B, place = cp.Variable((6, 3)), np.argsort(result.order)
    cost = score(rows[:, :3] - rows @ B) + 0.02 * cp.sum(cp.abs(B))
    plain = cp.Problem(cp.Minimize(cost), [B[np.nonzero(place[:, None] >= place)] == 0])
    assert result.objective == close(plain.solve(solver=cp.CLARABEL))


def test_a_limit_on_the_users_own_rows_is_met():
    def limit(R):
        return cp.norm(R, "fro") <= 0.9 * np.linalg.norm(WINDOWS[:, :3])

    found = [
        optimum("conic", cd.L1(1, 1), spelling, intercept=False)
        for spelling in (
            lambda m: limit(WINDOWS[:, :3] - WINDOWS @ m.B),
            lambda m: limit(m.residual),
        )
    ]
    assert found[0] == close(found[1])


@pytest.mark.parametrize(
    "spelling",
    [
        lambda m: cp.sum_squares(X[1:] - WINDOWS @ m.B),
        lambda m: cp.norm((X[1:] @ m.W + X[:-1] @ m.A - X[1:]).T / 2, "fro") ** 2 * 4,
        lambda m: sum(cp.sum_squares(X[1:, j] - WINDOWS @ m.B[:, j]) for j in range(3)),
    ],
)
def test_least_squares_on_the_raw_rows_is_a_gram_form(spelling):
    B = np.random.default_rng(0).normal(size=(6, 3))
    columns = cd.Problem(X, 1, objective=cd.Score(spelling)).columns
    assert columns.costs(B.T) == pytest.approx(((X[1:] - WINDOWS @ B) ** 2).sum(axis=0))


@pytest.mark.parametrize("add", [sum, lambda norms: cp.sum(cp.hstack(norms))])
def test_a_loop_over_many_norms_is_one_piece(add):
    def loop(m):
        pairs = np.ndindex(m.N, m.N)
        return add([(1 + i) * cp.norm(cp.hstack([m.W[i, j], m.A[i, j]])) for i, j in pairs])

    stated = cd.Problem(cd.simulate(6, 50, 1).data, 1, objective=cd.Penalty(loop))
    (piece,), B = stated.forms[0].lowered.pieces, np.random.default_rng(0).normal(size=(12, 6))
    v = piece.argument.value({stated.compiler.leaves.coefficients: B.T.ravel()})
    expected = np.arange(1, 7) @ np.hypot(B[:6], B[6:]).sum(axis=1)
    assert piece.values(v).sum() == pytest.approx(expected)


@pytest.mark.parametrize("weight", [0.1, 2.0])
@pytest.mark.parametrize("part", [lambda m: m.residual / 9, lambda m: m.A])
def test_a_quotient_minimised_over_its_divisor_is_a_norm(part, weight):
    s = cp.Variable(3, nonneg=True)

    def quotients(m):
        return sum(cp.quad_over_lin(part(m)[:, j], s[j]) + s[j] for j in range(3)) / 2

    objective = BASE + weight * cd.Penalty(quotients)
    assert "over a variable (3)" in cd.Problem(X, 1, objective=objective).explain()
    norms = cd.Penalty(lambda m: cp.sum(cp.norm(part(m), axis=0)))
    assert optimum("multipliers", objective) == close(optimum("conic", BASE + weight * norms))


def test_an_adaptive_lasso_with_an_infinite_weight_is_refused_by_name():
    weights = np.where(np.eye(3), np.inf, 0.1)
    with pytest.raises(cd.FormulationError, match=r"Penalty\(.*inf or NaN.*Forbid"):
        cd.Problem(X, 1, objective=BASE + cd.Penalty(lambda m: cp.norm1(cp.multiply(weights, m.W))))
