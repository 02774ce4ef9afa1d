"""Holding what cvxdag claims about one case against the oracle."""

import warnings
from dataclasses import fields, replace

import numpy as np

import cvxdag as cd
from tests.sweep.cases import draw
from tests.sweep.raw import Oracle


def edited(evidence, rng):
    """Return the evidence with one or two fields changed, slightly or wildly."""
    changes = {}
    for name in rng.choice([field.name for field in fields(evidence)], rng.integers(1, 3)):
        old, size = np.asarray(getattr(evidence, name)), 10 ** rng.uniform(-14, 9)
        noise = rng.standard_normal(old.shape)
        noise = noise + noise.T if name in ("core", "C") else noise
        if old.dtype.kind == "i":
            new = np.where(rng.random(old.shape) < 0.2, rng.integers(-1, 3, old.shape), old)
        else:
            new = [
                old * size,
                old * (1 + size * noise),
                old + size * noise,
                old * (1 + size),
                0 * old,
            ]
            new = new[rng.integers(5)]
        changes[str(name)] = new if old.ndim else float(new)
    return replace(evidence, **changes)


def meets_constraints(case, B):
    """Bounds hold exactly, and sums to a few millionths of the weights in them."""
    sizes = np.abs(B).sum(axis=0)
    return (
        ((case.lower <= B) & (case.upper >= B)).all()
        and sizes.max() <= (case.cap or np.inf) + 3e-6
        and B[:, 0].sum() >= (case.floor or -np.inf) - 3e-6 * max(sizes[0], 1)
    )


def false_margins(case, problem, result, optimum, size, rng):
    """Hold the margins of one edge, drawn at random, against the oracle's rivals."""
    table = problem.margins(result)
    if not len(table):
        return False
    edge, N = table.iloc[rng.integers(len(table))], problem.N
    i, j = problem.names.index(edge.cause), problem.names.index(edge.effect)
    lower, upper, place = case.lower.copy(), case.upper.copy(), (edge.lag * N + i, j)
    needed = not lower[place] <= 0 <= upper[place]
    lower[place] = upper[place] = 0.0
    without = np.inf if needed else Oracle(replace(case, lower=lower, upper=upper)).optimum()
    claims = [(edge.margin, without)]
    if edge.lag == 0 and (lower[j, i] < 0 or upper[j, i] > 0):
        claims.append((edge.reversed_margin, Oracle(case).optimum(j, i)))
    # The oracle's optimum may be too high, so the difference is taken from the proved bound.
    least = min(optimum, result.lower_bound)
    return any(margin > rival - least + 1e-6 * max(size, abs(rival)) for margin, rival in claims)


@np.errstate(all="ignore")
def trial(seed, general=False, edits=2):
    """Return the status of a case, and the list of the claims about it that are false."""
    case = draw(seed, general)
    oracle = Oracle(case)
    optimum, problem = oracle.optimum(), case.problem()
    # A lambda whose compiled form fails its check is left to CVXPY.
    backend = "conic" if general or problem.columns is None else "subsets"
    try:
        with warnings.catch_warnings(action="ignore", category=cd.FitWarning):
            result = problem.solve(backend)
    except cd.UnboundedError:
        # Some series must then be fitted to a billionth of its spread, and far better as a rule.
        exact = case.score == "likelihood" and optimum < np.log(1e-9) + oracle.N
        return "unbounded", [] if exact else ["false unbounded"]
    except cd.InfeasibleError:
        return "infeasible", ["false infeasible"]
    B = np.vstack([result.W, *result.A])
    certificate, reached = result.certificate, oracle.value(B)
    exact = problem.columns is not None
    # Other constraints are met only within a tolerance, so the answer is then no witness.
    optimum = min(optimum, reached) if exact else optimum
    empty = case.series_weights @ oracle.spread[: oracle.N] ** 2 / 2
    size = max(abs(optimum), 1e-3 * oracle.N if case.score == "likelihood" else 1e-14 * empty)
    ceiling = optimum + (1e-12 if backend == "subsets" else 1e-8) * size
    failures = {
        "bound above the optimum": result.lower_bound > ceiling,
        "false optimal": result.status == "optimal" and reached > optimum + 1.01e-6 * size,
        "infeasible answer": not meets_constraints(case, B),
        "no reason for the gap": result.status != "optimal" and not result.stopped,
        "failed verify": certificate.evidence is not None and not certificate.verify(),
    }
    rng = np.random.default_rng(seed)
    for _ in range(edits if certificate.evidence is not None else 0):
        evidence = edited(certificate.evidence, rng)
        if hasattr(evidence, "ceiling") and rng.random() < 0.7:
            higher = optimum + size * 10 ** rng.uniform(-5, 0)
            evidence = replace(evidence, ceiling=higher, lead=rng.uniform(-0.1, 1.1))
        if evidence.recheck(problem.columns, problem) > ceiling:
            failures["edited evidence proves too much"] = True
    if seed % 10 == 0:
        failures["margin too large"] = false_margins(case, problem, result, optimum, size, rng)
    return result.status, [name for name, failed in failures.items() if failed]
