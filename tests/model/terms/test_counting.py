"""Terms about the graph, held against their own formulas in NumPy."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse, special

import cvxdag as cd
from cvxdag.model.accuracy import objective_at, objective_range
from cvxdag.model.best_subset.problem import BestSubsetProblem
from cvxdag.model.point import Point
from cvxdag.model.stored import StoredFormulation

N, P = 4, 2
D = N * (P + 1)
DESIGN = cd.Design(cd.read(cd.simulate(N=N, T=200, lags=P).data), P)
DRAW = np.random.default_rng(0)
C, SQUARE, u, v = (DRAW.uniform(0.1, 1, shape) for shape in [(D, N), (N, N), D, N])
MASK = C > 0.5


def stated(penalty=None, constraints=(), score=None):
    objective = (score or cd.LeastSquares()) + (penalty or 0)
    return cd.Problem(DESIGN, objective=objective, constraints=list(constraints))


def graphs(count=25):
    """Yield random DAGs, some of whose weights are tiny, with their edges and their links."""
    generator = np.random.default_rng(1)
    for density in np.linspace(0, 0.9, count):
        B = generator.choice([-0.3, 0.2, 1e-200], (D, N)) * (generator.random((D, N)) < density)
        order = generator.permutation(N)
        B[:N] *= order[:, None] < order
        E = 1.0 * (B != 0)
        L = 1.0 * (E.reshape(-1, N, N).any(axis=0) & ~np.eye(N, dtype=bool))
        yield Point(B.T.copy()), E, L


# Each is written once, for `x` either NumPy or CVXPY.
LINEAR = {
    "sum": lambda x, E, L: x.sum(E),
    "links": lambda x, E, L: 0.3 * x.sum(L) + 2,
    "slices": lambda x, E, L: x.sum(E[:N]) / 3 + 2 * x.sum(E[N::2, ::-1][:, 1]) + L[0, 1],
    "mask": lambda x, E, L: x.sum(E[MASK]),
    "pairs": lambda x, E, L: x.sum(L[[0, 0, 2], [1, 1, 3]]),
    "weighted": lambda x, E, L: x.sum(x.multiply(C, E), axis=0),
    "by row": lambda x, E, L: x.sum(x.multiply(v[None], E), axis=1, keepdims=True),
    "transposed": lambda x, E, L: L + L.T,
    "products": lambda x, E, L: u @ E @ v,
    "left": lambda x, E, L: C.T @ E,
    "right": lambda x, E, L: E[N:] @ SQUARE[:, :3],
    "sparse": lambda x, E, L: sparse.csr_array(1.0 * MASK) @ L,
    "inner": lambda x, E, L: L[1] @ v + v @ L[:, 2],
    "trace": lambda x, E, L: x.trace(SQUARE @ L) + x.trace(E[N : 2 * N]),
    "diagonal": lambda x, E, L: x.diag(E[2 * N :]),
    "stacked": lambda x, E, L: x.sum(x.vstack([E, 2 * L]), axis=0),
    "cumulated": lambda x, E, L: x.cumsum(E, axis=0),
    "reshaped": lambda x, E, L: x.reshape(E, (N, D), order="F")[1],
    "three axes": lambda x, E, L: x.sum(x.reshape(E, (P + 1, N, N), order="C"), axis=(0, 2)),
    "kron": lambda x, E, L: x.kron(SQUARE[:2, :2], L),
    "promoted": lambda x, E, L: x.sum(L, axis=1) + L[0, 1],
    "cancelling": lambda x, E, L: x.sum(0.3 * E - 0.1 * E - 0.2 * E) + x.sum(L) - L[0, 1],
    "less the loops": lambda x, E, L: x.sum(E[:N, :2]) - x.trace(L) - x.trace(E[:N]),
}


@pytest.mark.parametrize("name", LINEAR)
def test_any_linear_use_is_priced_and_limited_as_written(name):
    f, plain = LINEAR[name], stated()
    values = np.array([f(np, E, L) for _, E, L in graphs()])
    tilt = np.random.default_rng(2).uniform(0.5, 1, values.shape[1:])
    cap = 0.9 * values.max(axis=0) + 1e-6
    price = cd.Penalty(lambda m: cp.sum(cp.multiply(tilt, f(cp, m.edges, m.links))))
    limit = cd.Constraint(lambda m: -f(cp, m.edges, m.links) >= -cap)
    problem, outcomes = stated(0.5 * price, [limit]), set()
    assert isinstance(problem.separable, BestSubsetProblem) and problem.columns is None
    for (point, _, _), value in zip(graphs(), values, strict=True):
        right = plain.value(point) + 0.5 * np.sum(tilt * value)
        assert problem.value(point) == pytest.approx(right)
        assert objective_at(problem, point) == pytest.approx(right)
        assert bool(problem.violations(point)) == (value > cap).any()
        outcomes.add(bool((value > cap).any()))
    assert len(outcomes) == 2


@pytest.mark.parametrize("score", [cd.LeastSquares(), cd.GaussianLikelihood()])
def test_built_in_terms_mean_what_their_cvxpy_forms_say(score):
    price = cd.EdgeCount(SQUARE, [0.1, 0.2])
    limits = [cd.MaxCauses(1, effect=["x1", 3]), cd.MaxEffects(2)]
    as_lambdas = cd.Penalty(price.expression), [cd.Constraint(one.constraints) for one in limits]
    plain = stated(score=score)
    for problem in [
        stated(2 * price, limits, score),
        stated(2 * as_lambdas[0], as_lambdas[1], score),
    ]:
        loaded = StoredFormulation(problem.partial_columns, problem.graph_form)
        for point, E, L in graphs():
            paid = (SQUARE * E[:N]).sum() + 0.1 * E[N : 2 * N].sum() + 0.2 * E[2 * N :].sum()
            broken = [L.sum(axis=0)[[1, 3]].max() > 1, L.sum(axis=1).max() > 2]
            assert len(problem.violations(point)) == sum(broken)
            for one in [problem, loaded]:
                value = one.value(point)
                assert value == pytest.approx(plain.value(point) + 2 * paid)
                assert objective_range(one, point, value) == pytest.approx((value, value))
                assert bool(one.violations(point)) == any(broken)
                assert bool(one.unpenalised().violations(point)) == any(broken)
                assert one.unpenalised().value(point) == pytest.approx(plain.value(point))


def test_one_lambda_may_hold_both_sorts_of_term():
    both = cd.Penalty(lambda m: (cp.sum(0.2 * m.edges + cp.abs(m.B) + 1) + cp.sum(m.links)) / 2)
    rules = cd.Constraint(
        lambda m: [m.B >= 0, m.links[0] == 0, *(cp.sum(m.links[:, j]) <= 2 for j in range(N))]
    )
    problem, lasso = stated(both, [rules]), stated(cd.L1(0.5, 0.5), [cd.NonNegative()])
    rest = problem.without_graph_terms()
    assert rest.graph_form is None and rest.columns is not None and rest.lower.min() == 0
    assert problem.separable.upper[1:, 0].max() == 0
    for point, E, L in graphs():
        point = Point(np.abs(point.coefficients))
        convex = lasso.value(point) + D * N / 2
        assert rest.value(point) == pytest.approx(convex) and not rest.violations(point)
        assert problem.value(point) == pytest.approx(convex + 0.1 * E.sum() + L.sum() / 2)
        assert bool(problem.violations(point)) == (L[0].any() or L.sum(axis=0).max() > 2)


def test_a_smooth_score_is_accepted_and_can_be_had_without_the_graph_terms():
    problem = stated(cd.EdgeCount(0.1, 0.1), [cd.MaxCauses(1)], cd.Huber(0.5))
    rest, rows = problem.without_graph_terms(), DESIGN.rows()
    assert problem.separable is None and rest.separable and not rest.graph_terms
    for point, E, L in graphs(4):
        point = Point(point.coefficients, offset=np.zeros(N))
        right = special.huber(0.5, rows[:, :N] - rows @ point.B).sum() / DESIGN.T
        assert rest.value(point) == pytest.approx(right)
        assert problem.value(point) == pytest.approx(right + 0.1 * E.sum())
        assert bool(problem.violations(point)) == (L.sum(axis=0).max() > 1)


def test_parameters_set_prices_and_limits():
    price, k = cp.Parameter(nonneg=True), cp.Parameter()
    own = cd.Constraint(lambda m: cp.sum(m.links, axis=0) <= k)
    problems = [
        stated(cd.EdgeCount(price, price), [cd.MaxCauses(k)]),
        stated(price * cd.EdgeCount(1, 1), [own]),
        stated(cd.Penalty(lambda m: price * (cp.sum(m.edges) + 0 * cp.norm1(m.B))), [own]),
    ]
    plain = stated()
    for price.value, k.value in [(0.1, 1), (0.3, 2)]:
        for problem in (one._now() for one in problems):
            for point, E, L in graphs(6):
                right = plain.value(point) + price.value * E.sum()
                assert problem.value(point) == pytest.approx(right)
                assert bool(problem.violations(point)) == (L.sum(axis=0).max() > k.value)


def test_the_default_price_follows_the_unit_of_the_score():
    def price(data, score):
        problem = cd.Problem(data, objective=score + cd.EdgeCount())
        return problem.graph_form.prices.max()

    X, squares, free = cd.simulate(N=4, T=300).data, cd.LeastSquares(), cd.GaussianLikelihood()
    assert price(10 * X, squares) == pytest.approx(100 * price(X, squares))
    assert price(X, 3 * squares) == pytest.approx(3 * price(X, squares))
    whole = cd.Problem(X, objective=(3 * (squares + cd.EdgeCount())) * 2)
    assert whole.graph_form.prices.max() == pytest.approx(6 * price(X, squares))
    assert price(10 * X, free) == pytest.approx(price(X, free))


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        (
            cd.Penalty(lambda m: cp.sum(m.edges) - 2 * m.edges[5, 0]),
            "negative price .* x1 -> x0 at lag 1",
        ),
        (cd.Penalty(lambda m: cp.sum(1 - m.links)), "negative price on the link"),
        (cd.Penalty(lambda m: cp.square(cp.sum(m.edges))), "only be used linearly"),
        (cd.Penalty(lambda m: cp.sqrt(cp.sum(m.edges))), "only be used linearly"),
        (cd.Penalty(lambda m: cp.sum(cp.multiply(m.edges, m.B))), "product or a ratio"),
        (cd.Penalty(lambda m: np.inf * m.links[0, 1]), "not finite. Use Forbid"),
        (cd.Constraint(lambda m: cp.sum(m.links) >= 1), "from below"),
        (cd.Constraint(lambda m: cp.sum(m.links[:, 0]) == 1), "from below"),
        (cd.Constraint(lambda m: m.edges[N : 2 * N] <= m.edges[:N]), "from below"),
        (cd.Constraint(lambda m: cp.max(cp.sum(m.links, axis=0)) <= 1), "inside max"),
        (cd.Constraint(lambda m: m.links >> 0), "inside PSD"),
        (cd.Constraint(lambda m: m.edges >= m.B), "together with weights"),
        (cd.Constraint(lambda m: cp.sum(m.links) <= cp.Variable()), "together with weights"),
    ],
)
def test_other_uses_are_refused_with_the_reason(term, reason):
    with pytest.raises(cd.FormulationError, match=rf"lambda m.*{reason}"):
        stated(term) if isinstance(term, cd.Penalty) else stated(None, [term])


@pytest.mark.parametrize("k", [-1, 1.5, True, "2", None, [1, 2], np.inf, np.nan])
def test_a_limit_is_a_whole_number(k):
    with pytest.raises(cd.FormulationError, match="MaxEffects's k must be one whole number"):
        cd.MaxEffects(k)


def test_combinations_that_cannot_be_solved_are_refused_by_name():
    count = cd.EdgeCount()
    for name, arguments in [
        ("GroupLasso", (count + cd.GroupLasso(),)),
        ("Stable", (count, [cd.Stable()])),
        ("AbsoluteDeviations", (count, [], cd.AbsoluteDeviations())),
        ("an objective without a score", (count, [], cd.L1())),
    ]:
        with pytest.raises(cd.FormulationError, match=rf"EdgeCount\(\) cannot .* beside {name}"):
            stated(*arguments)
    assert "EdgeCount()" in stated(count).why_inseparable()
    for order in [None, range(N)]:
        with pytest.raises(cd.FormulationError, match=r"counted by MaxCauses\(1\)"):
            stated(None, [cd.MaxCauses(1)]).to_cvxpy(order)


def test_a_limit_on_edges_has_no_dual_values():
    problem = stated(cd.L1(), [limit := cd.MaxCauses(1)])
    with pytest.raises(cd.FormulationError, match="has no dual values"):
        problem.duals(problem.solve(), limit)


def test_limits_that_the_required_edges_break_are_infeasible():
    stated(None, [cd.MaxCauses(1), cd.Require("x0", "x2", [0, 1]), cd.Require("x2", "x2", 1)])
    with pytest.raises(cd.InfeasibleError, match=r"counts 2 where it allows 1.*x0 -> x2.*x1 -> x2"):
        stated(None, [cd.MaxCauses(1), cd.Require(["x0", "x1"], "x2")])
    with pytest.raises(cd.InfeasibleError, match="no edge at all"):
        stated(None, [cd.Constraint(lambda m: cp.sum(m.links) <= -1)])


def test_built_in_terms_do_not_import_cvxpy():
    code = (
        "import sys, cvxdag as cd; objective = cd.LeastSquares() + cd.EdgeCount(); "
        "limits = [cd.MaxCauses(1), cd.MaxEffects(1)]; "
        "cd.Problem(cd.simulate(3).data, objective=objective, constraints=limits).separable; "
        "assert 'cvxpy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
