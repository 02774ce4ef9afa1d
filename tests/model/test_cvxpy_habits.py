"""What a user of CVXPY expects: Parameters, variables' values, duals, and scores with a link."""

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm

import cvxdag as cd
from tests.model.terms.support import problem
from tests.oracle import solve_tightly

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")

SQUARES, SIGNS = cd.LeastSquares(), [cd.NonNegative()]
BACKENDS = ["multipliers", "conic"]


def fused(m):
    return cp.norm1(m.lag(1) - m.lag(2))


USES = {
    "factor": lambda k: (SQUARES + k * cd.L1(1, 1), SIGNS),
    "setting": lambda k: (SQUARES + cd.L1(k, 2 * k), SIGNS),
    "in a lambda": lambda k: (SQUARES + cd.Penalty(lambda m: k * fused(m)), SIGNS),
    "in an atom": lambda k: (cd.Score(lambda m: cp.sum(cp.huber(m.residual, k)) / m.T), SIGNS),
    "limit": lambda k: (SQUARES, [cd.Constraint(lambda m: cp.norm1(m.B) <= 10 * k)]),
    "built-in limit": lambda k: (SQUARES, [cd.MaxIncoming(k), cd.Bounds(upper=k / 2)]),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_a_path_gives_the_answers_of_plain_numbers(use):
    k, values = cp.Parameter(nonneg=True, name="k"), [0.3, 0.1]
    results = problem(*use(k)).path(k, values, cd.Multipliers(effort=0.2))
    assert k.value is None
    for value, result in zip(values, results, strict=True):
        plain = problem(*use(value)).to_cvxpy(result.order)
        assert result.objective == pytest.approx(solve_tightly(plain), rel=1e-6)
        assert result.settings["parameters"] == {"k": value}


@pytest.mark.parametrize("use", ["factor", "in a lambda", "limit"])
def test_a_result_keeps_the_values_that_it_was_solved_with(use):
    k = cp.Parameter(nonneg=True, value=0.05)
    stated = problem(*USES[use](k))
    result = stated.solve()
    pruned = result.prune(0.05).A
    k.value = 0.5
    assert result.status == "optimal" and result.certificate.verify()
    assert pytest.approx(pruned, abs=1e-6) == result.prune(0.05).A
    assert abs(stated.solve().objective - result.objective) > 1e-3


def test_a_parameter_without_a_value_or_outside_the_problem_is_named():
    k = cp.Parameter(nonneg=True, name="k")
    with pytest.raises(cd.FormulationError, match="Parameter k has no value"):
        problem(*USES["in a lambda"](k)).solve()
    with pytest.raises(cd.FormulationError, match="k is not a Parameter of this"):
        problem().path(k, [1.0])


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_variable_of_your_own_holds_its_value_at_the_answer(backend):
    most = cp.Variable()
    cap = cd.Constraint(lambda m: cp.sum(m.W, axis=0) <= most)
    stated = problem(SQUARES + cd.Penalty(lambda m: 0.1 * most), [*SIGNS, cap])
    result = stated.solve(backend)
    assert most.value == pytest.approx(result.W.sum(axis=0).max(), abs=1e-5)
    assert result.objective == pytest.approx(solve_tightly(stated.to_cvxpy(result.order)), rel=1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "condition",
    [
        lambda m, c: cp.sum(m.B) <= 0.5 + c,
        lambda m, c: cp.sum(m.W) == 0.2 + c,
        lambda m, c: 0.05 + c >= m.A,
        lambda m, c: cp.norm(m.B, axis=0) <= 0.2 + c,
        lambda m, c: cp.log_sum_exp(10 * m.A) <= 3.6 + c,
    ],
)
def test_duals_are_the_slopes_of_the_optimum_in_the_limit(condition, backend):
    def stated(c):
        limit = cd.Constraint(lambda m: condition(m, c))
        return problem(SQUARES + cd.L1(0.01, 0.01), [*SIGNS, limit]), limit

    base, limit = stated(0.0)
    result = base.solve(backend)
    low, high = (solve_tightly(stated(c)[0].to_cvxpy(result.order)) for c in (-1e-4, 1e-4))
    (duals,) = base.duals(result, limit)
    assert low - high > 1e-6
    assert np.sum(duals) == pytest.approx((low - high) / 2e-4, rel=2e-3)


def test_weights_for_cells_give_each_series_its_own_weighted_regression():
    X = cd.simulate(3, 200, 0, edges=3).data + 3.0
    cells = np.random.default_rng(0).integers(0, 3, X.shape)
    score = cd.WeightedLeastSquares(cells=cells)
    result = problem(score, [cd.Tiers([0], [1], [2])], X, 0).solve("multipliers")
    for j in (1, 2):
        theirs = sm.WLS(X[:, j], sm.add_constant(X[:, :j]), cells[:, j]).fit().params
        assert result.W[:j, j] == pytest.approx(theirs[1:], abs=1e-4)


@pytest.mark.parametrize(
    ("atom", "family", "link"),
    [(cp.logistic, sm.families.Binomial(), "logit"), (cp.exp, sm.families.Poisson(), "log")],
)
def test_a_score_with_a_link_fits_its_model_and_makes_no_linear_claims(atom, family, link):
    generator = np.random.default_rng(0)
    x = generator.random(600) < 0.4
    X = np.column_stack([x, generator.random(600) < 0.2 + 0.5 * x]).astype(float)
    score = cd.Score(lambda m: cp.sum(atom(m.prediction) - cp.multiply(m.data, m.prediction)) / m.T)
    result = problem(score, [cd.Forbid(1, 0)], X, 0).solve("multipliers")
    theirs = sm.GLM(X[:, 1], sm.add_constant(X[:, 0]), family).fit(cov_type="HC0")
    graph = result.graph
    assert [graph.intercept[1], graph.W[0, 1]] == pytest.approx(theirs.params, abs=1e-3)
    assert graph.W_error[0, 1] == pytest.approx(theirs.bse[1], rel=0.3)
    assert [finding.code for finding in result.warnings] == ["unchecked"]
    with pytest.raises(cd.FormulationError, match=f"the {link} of the mean"):
        result.forecast(3)
