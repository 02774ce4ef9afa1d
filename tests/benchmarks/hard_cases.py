"""Cases that do not favour cvxdag, at a size where the peers are quick.

Each case changes one thing in the authors' protocol at N = 20, T = 1000, P = 2, with 40 edges in W.
The last table tells the solver's faults from the model's. If our objective is above that of the
true ordering, the solver missed a better answer. If it is not, the score itself prefers a wrong
graph to the true one, and a better solver would not find the truth either.

``--only default unit-free "cvxdag signed"`` runs just the lasso and the count of edges.
"""

import cvxpy as cp
import numpy as np

from tests.benchmarks import harness, peers
from tests.benchmarks.dynotears import windows
from tests.benchmarks.harness import Entry, Simulated

TOLERANCE = 1e-6


def excess_over_ordering(data, estimate, order, signed):
    """How far the paper's objective at an estimate lies above its least value for an ordering."""
    lags, N = len(estimate.A), len(order)
    rows = windows(data, lags)
    root = np.linalg.qr(rows / np.sqrt(len(rows)), mode="r")
    penalty = np.repeat(peers.authors_penalties(data, lags), [N, N * lags])
    effects = cp.Variable((N * (lags + 1), N), nonneg=not signed)
    objective = 0.5 * cp.sum_squares(root[:, :N] - root @ effects)
    objective += cp.sum(penalty @ cp.abs(effects))
    effects.value = np.vstack([estimate.W, *estimate.A])
    reached = objective.value
    place = np.argsort(order)
    backward = np.nonzero(place[:, None] >= place)
    least = cp.Problem(cp.Minimize(objective), [effects[backward] == 0]).solve(cp.CLARABEL)
    return float(reached / least - 1)


class Diagnosed(Simulated):
    """A case that also sets the estimate's objective against that of the true ordering."""

    def score(self, data, truth, unit, estimate):
        excess = excess_over_ordering(data, estimate, truth.order, self.settings.get("signed"))
        return super().score(data, truth, unit, estimate) | {"excess": excess}


CHANGES = {
    "no change": {},
    "standardised": {"standardise": True},
    "unequal noise (0.5 to 2)": {"noise_scale": (0.5, 2.0)},
    "signed weights": {"signed": True},
    "heavy tails (Student, 3)": {"noise": "student"},
    "hubs": {"graph": "scale-free"},
    "large weights (0.5 to 1)": {"weights": (0.5, 1.0)},
    "autocorrelation 0.8": {"autocorrelation": 0.8},
    "short series (T = 100)": {"T": 100},
}


def entries():
    chosen = []
    for name, change in CHANGES.items():
        settings = {"N": 20, "T": 1000, "edges": 40} | change
        case, signed = Simulated(name, **settings), "signed" in change
        ours = [peers.SIGNED, peers.UNIT_FREE_SIGNED] if signed else [peers.UNIT_FREE]
        for method in (peers.DEFAULT, *ours):
            chosen += [Entry(case, method, 10), Entry(case, peers.counting(method), 10)]
        if "noise" in change:
            chosen.append(Entry(case, peers.HUBER, 5, cap=15))
        chosen += [
            Entry(Diagnosed(name, **settings), peers.PAPER_SIGNED if signed else peers.PAPER, 10),
            Entry(case, peers.SORT, 10),
            Entry(case, peers.DYNOTEARS_OURS, 3, cap=15),
            Entry(case, peers.LINGAM, 3, cap=15),
            Entry(case, peers.PCMCI, 2, cap=45),
        ]
    return chosen


def diagnosis(store, entry):
    excess = list(store.values(entry.case, entry.method, "excess").values())
    missed = sum(value > TOLERANCE for value in excess)
    return [
        entry.case.name,
        store.cell(entry.case, entry.method, "w_f1"),
        harness.spread(excess),
        f"{max(excess):.2g}",
        f"{missed} of {len(excess)}",
    ]


def report(store):
    scores = harness.SCORES | {"pairs_f1": "F1 of W, undirected"}
    header = ["case", "method", "draws", *scores.values()]
    harness.print_table("Hard cases", header, store.rows(entries(), scores))
    harness.print_table(
        "The paper's estimator: its objective over that of the true ordering, less 1",
        ["case", "F1 of W", "excess", "largest excess", "draws where the solver is at fault"],
        [diagnosis(store, e) for e in entries() if store.values(e.case, e.method, "excess")],
    )


if __name__ == "__main__":
    report(harness.run("hard_cases", entries(), harness.parser(__doc__).parse_args()))
