"""The sweep's hard problems with terms about the graph, against enumeration of all supports."""

import itertools
import warnings
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

import cvxdag as cd
from tests.sweep.cases import draw
from tests.sweep.raw import Oracle
from tests.sweep.trial import edited


def links_of(edges):
    """Return the links (N, N) of a support (D, N)."""
    N = edges.shape[1]
    return edges.reshape(-1, N, N).any(axis=0) & ~np.eye(N, dtype=bool)


@dataclass
class Counts:
    """Terms about the graph, and the plain facts from which the oracle states them again.

    A limit is its weights on the edges (D, N), those on the links (N, N), and its cap.
    """

    edge_prices: np.ndarray
    link_prices: np.ndarray
    limits: list
    penalties: list
    constraints: list

    def charges(self, edges):
        """Return the price of a support (D, N), and what it uses of each limit."""
        links = links_of(edges)
        uses = [
            (on_edges * edges).sum() + (on_links * links).sum()
            for on_edges, on_links, _ in self.limits
        ]
        return (self.edge_prices * edges).sum() + (self.link_prices * links).sum(), tuple(uses)

    def allows(self, uses):
        return all(use <= limit[2] for use, limit in zip(uses, self.limits, strict=True))


def linear(on_edges, on_links):
    return lambda m: cp.sum(cp.multiply(on_edges, m.edges)) + cp.sum(cp.multiply(on_links, m.links))


def draw_counts(rng, N, D, unit):
    """Return prices of about a `unit` each, and limits that allow at least one edge."""
    none, unlinked = np.zeros((D, N)), np.zeros((N, N))
    counts, price = Counts(none, unlinked, [], [], []), unit * 10 ** rng.uniform(-1, 1)
    kind = rng.integers(5)
    if kind < 3:
        counts.edge_prices = price * (rng.uniform(0, 2, (D, N)) if kind == 0 else np.ones((D, N)))
        lagged = counts.edge_prices[N:] if D > N else 0.0
        counts.penalties.append(cd.EdgeCount(counts.edge_prices[:N], lagged))
    if kind in (2, 3):
        counts.link_prices = price * rng.uniform(0, 2, (N, N))
        counts.penalties.append(cd.Penalty(linear(none, counts.link_prices)))
    for shape in rng.choice(5, rng.integers(kind == 4, 3), replace=False):
        if shape < 2:
            counts.constraints.append([cd.MaxCauses, cd.MaxEffects][shape](1))
            lines = [np.outer(np.ones(N), row) for row in np.eye(N)]
            counts.limits += [(none, line.T if shape else line, 1) for line in lines]
            continue
        # A budget of edges, a weighted one of both, or a weighted one for the last target alone.
        on_edges = np.ones((D, N)) if shape == 2 else rng.integers(3, size=(D, N)).astype(float)
        on_links = unlinked if shape == 2 else rng.integers(2, size=(N, N)).astype(float)
        mask, cap = np.arange(N) >= (N - 1) * (shape == 4), int(rng.integers(3, 6))
        counts.limits.append((on_edges * mask, on_links * mask, cap))
        total = linear(on_edges * mask, on_links * mask)
        counts.constraints.append(cd.Constraint(lambda m, total=total, cap=cap: total(m) <= cap))
    return counts


class CountingOracle(Oracle):
    """Fits every support of every target on the raw rows, and tries every way to join them."""

    def __init__(self, case, counts):
        super().__init__(case)
        self.counts = counts
        self.fits = [list(self._fits(j)) for j in range(self.N)]

    def _fits(self, j):
        lower, upper = self.case.lower[:, j], self.case.upper[:, j]
        choices = [
            (False,)
            if i == j or low == high == 0
            else (True,)
            if not low <= 0 <= high
            else (False, True)
            for i, (low, high) in enumerate(zip(lower, upper, strict=True))
        ]
        for support in map(np.array, itertools.product(*choices)):
            b = self._by_least_squares(j, np.where(support, lower, 0), np.where(support, upper, 0))
            price, uses = self.counts.charges(np.outer(b != 0, np.arange(self.N) == j))
            yield b != 0, self.cost(j, b) + price, uses

    def value(self, B):
        return super().value(B) + self.counts.charges(B != 0)[0]

    def optimum(self, first=None, second=None, without=None):
        """Return the least value with `first` before `second`, or `without` an entry of B."""
        best = np.inf
        for order in itertools.permutations(range(self.N)):
            if first is not None and order.index(first) > order.index(second):
                continue
            totals = {(0.0,) * len(self.counts.limits): 0.0}
            for place, j in enumerate(order):
                barred = [*order[place:], *([without[0]] if without and without[1] == j else [])]
                cheapest, joined = {}, {}
                for support, cost, uses in self.fits[j]:
                    if not support[barred].any():
                        cheapest[uses] = min(cost, cheapest.get(uses, np.inf))
                for (used, total), (uses, cost) in itertools.product(
                    totals.items(), cheapest.items()
                ):
                    if self.counts.allows(both := tuple(np.add(used, uses))):
                        joined[both] = min(total + cost, joined.get(both, np.inf))
                totals = joined
            best = min([best, *totals.values()])
        return best


def counting_problem(case, counts):
    plain = case.problem()
    return cd.Problem(
        case.X,
        case.lags,
        objective=sum(counts.penalties, plain.objective),
        constraints=[*plain.constraints, *counts.constraints],
        intercept=case.intercept,
    )


def draw_counting(seed):
    """Return a case of the sweep with at most 8 regressors, and terms about its graph."""
    case = next(c for k in itertools.count() if len((c := draw(1000 * seed + k)).l1) <= 8)
    rng, (D, N), T = np.random.default_rng([seed, 2]), case.l1.shape, len(case.row_weights)
    case = replace(case, l1=case.l1 * (rng.random() < 0.3))
    noise = np.median(case.series_weights * np.diff(case.X, axis=0).var(axis=0)) / 2
    unit = (1.0 if case.score == "likelihood" else noise) * np.log(T) / (2 * T)
    return case, draw_counts(rng, N, D, unit)


def wrong_margins(problem, result, oracle, optimum, size):
    """Tell whether some margin is too large, or is called exact and is too small."""
    for edge in problem.margins(result).itertuples():
        i, j = problem.names.index(edge.cause), problem.names.index(edge.effect)
        claims = [
            (edge.margin, edge.at_least, oracle.optimum(without=(edge.lag * problem.N + i, j)))
        ]
        if edge.lag == 0 and (oracle.case.lower[j, i] < 0 or oracle.case.upper[j, i] > 0):
            claims.append((edge.reversed_margin, edge.reversed_at_least, oracle.optimum(j, i)))
        for margin, at_least, rival in claims:
            slack = 3e-6 * max(size, abs(rival)) if rival < np.inf else 0.0
            if margin > rival - min(optimum, result.lower_bound) + slack:
                return True
            if not at_least and margin < rival - optimum - slack:
                return True
    return False


@np.errstate(all="ignore")
def counting_trial(seed):
    """Return the status of a case, and the list of the claims about it that are false."""
    case, counts = draw_counting(seed)
    oracle = CountingOracle(case, counts)
    optimum = oracle.optimum()
    try:
        with warnings.catch_warnings(action="ignore", category=cd.FitWarning):
            problem = counting_problem(case, counts)
            result = problem.solve("subsets")
    except cd.UnboundedError:
        fit = Oracle(case).optimum()
        exact = case.score == "likelihood" and fit < np.log(1e-9) + oracle.N
        return "unbounded", [] if exact else ["false unbounded"]
    except cd.InfeasibleError:
        return "infeasible", [] if optimum == np.inf else ["false infeasible"]
    B, certificate = np.vstack([result.W, *result.A]), result.certificate
    optimum = min(optimum, reached := oracle.value(B))
    empty = case.series_weights @ oracle.spread[: oracle.N] ** 2 / 2
    size = max(abs(optimum), 1e-3 * oracle.N if case.score == "likelihood" else 1e-14 * empty)
    ceiling, inside = optimum + 1e-12 * size, ((case.lower <= B) & (case.upper >= B)).all()
    failures = {
        "bound above the optimum": result.lower_bound > ceiling,
        "false optimal": result.status == "optimal" and reached > optimum + 1.01e-6 * size,
        "infeasible answer": not (inside and counts.allows(counts.charges(B != 0)[1])),
        "no reason for the gap": result.status != "optimal" and not result.stopped,
        "failed verify": certificate.evidence is not None and not certificate.verify(),
    }
    if certificate.evidence is not None:
        evidence = edited(certificate.evidence, np.random.default_rng(seed))
        proved = evidence.recheck(problem.separable, problem)
        failures["edited evidence proves too much"] = proved > ceiling
    if seed % 5 == 0:
        failures["wrong margin"] = wrong_margins(problem, result, oracle, optimum, size)
    return result.status, [name for name, failed in failures.items() if failed]
