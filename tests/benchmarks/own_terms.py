"""What terms written as lambdas cost, and how good their answers are.

Each time runs from the data to the result, with the refit of the graph. Its unit is the time of the
built-in least squares with L1 on the same data: the authors' protocol, with P = 2.
"""

import itertools

import cvxpy as cp
import numpy as np

import cvxdag as cd
from tests.benchmarks import own_terms_cases as cases
from tests.benchmarks.measuring import apart, authors, main, peak_bytes, timed, warm_up


def middle(function, *arguments):
    """Return the seconds and the value of the median of three calls."""
    return sorted((timed(function, *arguments) for _ in range(3)), key=lambda pair: pair[0])[1]


def built_in(data):
    strengths = authors(data.shape[1], len(data) - 2)
    objective = cd.LeastSquares() + cd.L1(strengths["lambda_w"], strengths["lambda_a"])
    return middle(lambda: cd.Problem(data, 2, objective=objective).solve("multipliers"))


def solved(name, data, *options):
    """Return the seconds and the result."""
    return timed(lambda: cases.problem(name, data).solve(*options))


def ratio(targets, name, data, unit, most):
    seconds, result = solved(name, data)
    route = " (CVXPY)" * any(form.lowered is None for form in result.problem.forms)
    assert result.certificate.feasible
    targets.check(f"{name}{route}, {seconds:.1f} s", seconds / unit, most=most)


def lambdas(targets, seed):
    def fit(data, backend):
        return cd.Problem(data, 2, objective=cases.BASE).solve(backend)

    fit(cd.simulate(4, 100, 2).data, "multipliers")
    data = cd.simulate(200, 2000, 2, seed=seed).data
    unit, theirs = built_in(data)
    seconds, ours = middle(fit, data, "multipliers")
    targets.check(f"N = 200, {seconds:.2f} s over {unit:.2f} s", seconds / unit, most=2)
    targets.check("difference of objectives", abs(ours.objective / theirs.objective - 1), most=1e-6)
    seconds, proved = timed(fit, cd.simulate(25, 2000, 2, seed=seed).data, "subsets")
    sound = proved.status == "optimal" and proved.certificate.verify()
    targets.check(f"N = 25 proved by subsets, {seconds:.1f} s", sound, least=1)


def at_300(names, most):
    def part(targets, seed):
        data = cd.simulate(300, 2000, 2, seed=seed).data
        unit = built_in(data)[0]
        print(f"N = 300, T = 2000: the built-in takes {unit:.2f} s")
        for name in names:
            ratio(targets, name, data, unit, most)

    return part


def slack(targets, seed):
    data, loose = cd.simulate(300, 2000, 2, seed=seed).data, lambda m: cp.sum(m.W, axis=1) <= 50
    unit, plain = built_in(data)
    constraints = [cd.NonNegative(), cd.Constraint(loose)]
    stated = {"objective": plain.problem.objective, "constraints": constraints}
    seconds = middle(lambda: cd.Problem(data, 2, **stated).solve())[0]
    targets.check("a constraint that the answer meets already", seconds / unit, most=1.5)


def _large(name, seed):
    warm_up()
    data = cd.simulate(1000, 5000, 2, seed=seed).data
    if name is None:
        return built_in(data)[0]
    seconds, result = solved(name, data)
    assert result.certificate.feasible
    return seconds, peak_bytes() / 1e9


def large(targets, seed):
    unit = apart(_large, None, seed)
    print(f"N = 1000, T = 5000: the built-in takes {unit:.1f} s")
    for name in cases.MAIN:
        seconds, memory = apart(_large, name, seed)
        most = 40 if "nuclear" in name else 20
        targets.check(f"{name}, {seconds:.0f} s", seconds / unit, most=most)
        targets.check(f"{name}, GB", memory, most=4)


def scores(targets, seed):
    name = "square-root lasso"
    truth, data = cases.draw(name, 300, 2000, seed)
    seconds, result = solved(name, data)
    targets.check(f"{name}, N = 300, seconds", seconds, most=30)
    targets.check("its F1 of W", cd.metrics.f1(result.graph.W, truth.W), least=0.97)
    seconds, result = solved(name, cases.draw(name, 10, 5000, seed)[1], "conic", 120)
    targets.check("N = 10, T = 5000 by conic, seconds", seconds, most=60)
    targets.check("proved", result.status == "optimal" and result.certificate.verify(), least=1)
    for name in cases.SCORES:
        truth, data = cases.draw(name, 100, 2000, seed)
        seconds, result = solved(name, data)
        f1 = cd.metrics.f1(result.graph.W, truth.W)
        targets.check(f"{name}, N = 100 (F1 of W {f1:.2f}), seconds", seconds, most=60)


def plain_value(problem, order):
    """Return the optimum for an ordering by CVXPY alone, with each term as it was written."""
    plain = problem.to_cvxpy(order=order)
    for solver, options in [(cp.CLARABEL, {}), (cp.SCS, {"eps": 1e-8, "max_iters": 20_000})]:
        try:
            plain.solve(solver, **options)
        except cp.SolverError:
            continue
        if plain.status in (cp.OPTIMAL, cp.INFEASIBLE):
            break
    return plain.value


def accuracy(targets, seed):
    for name in cases.CASES:
        data = cases.draw(name, 20, 300, seed)[1]
        result = solved(name, data, "multipliers")[1]
        assert result.certificate.feasible
        theirs = plain_value(cases.problem(name, data), result.order)
        targets.check(f"{name}, from CVXPY", abs(result.objective / theirs - 1), most=1e-5)


def optimum(targets, seed):
    hits = []
    for name, draw in itertools.product(cases.CASES, range(seed, seed + 4)):
        data = cases.draw(name, 5, 100, draw)[1]
        ours, proved = (solved(name, data, backend)[1] for backend in ("multipliers", "conic"))
        miss = (ours.objective - proved.objective) / abs(proved.objective)
        hits.append(proved.status == "optimal" and miss <= 1e-6)
        if not hits[-1]:
            print(f"{name}, seed {draw}: {miss:.2g} above conic's, which is {proved.status}")
    targets.check(f"the proved optimum, share of {len(hits)}", np.mean(hits), least=0.95)


def limits(targets, seed):
    names = [*cases.MAIN, "square-root lasso", "quantile", "low rank plus sparse"]
    for name, limit in itertools.product(names, (1, 4)):
        problem = cases.problem(name, cases.draw(name, 300, 2000, seed)[1])
        seconds, result = timed(problem.solve, time_limit=limit)
        assert result.certificate.feasible
        targets.check(f"{name}, seconds at a limit of {limit}", seconds, most=1.1 * limit + 1)


PARTS = {
    "lambdas": lambdas,
    "main": at_300(cases.MAIN, 10),
    "others": at_300(cases.OTHERS, 15),
    "slack": slack,
    "large": large,
    "scores": scores,
    "accuracy": accuracy,
    "optimum": optimum,
    "limits": limits,
}

if __name__ == "__main__":
    main(__doc__, PARTS)
