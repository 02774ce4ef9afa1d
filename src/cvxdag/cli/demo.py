"""``cvxdag demo``: from simulated data to a proved optimum, with no file."""

from argparse import Namespace

import numpy as np

from cvxdag.cli.learn import show
from cvxdag.cli.terminal import Exit
from cvxdag.metrics import compare
from cvxdag.recipes.learn import learn
from cvxdag.results.summary import Table
from cvxdag.simulation import simulate


def run(args: Namespace) -> Exit:
    """Fit a small simulated series, recheck the proof, and compare the graph with the truth."""
    N, T, lags = 6, 2000, 1
    truth = simulate(N, T, lags, edges=7, seed=args.seed)
    print(f"Simulated {N} series over {T:,} time steps, from a random graph.\n")
    result = learn(truth.data, lags)
    show(result, "table")

    real, found = (np.concatenate([graph.W[None], graph.A]) for graph in (truth, result.graph))
    rows = []
    for lag, cause, effect in np.argwhere((real != 0) | (found != 0)):
        true, fitted = real[lag, cause, effect], found[lag, cause, effect]
        ends = [truth.names[cause], "->", truth.names[effect], str(lag)]
        remark = "" if true and fitted else "missed" if true else "extra"
        rows.append([*ends, f"{true:.3f}", f"{fitted:.3f}", remark])
    scores = compare(result.graph, truth)
    remarks = [f"F1: {scores.W.f1:.2f} for instantaneous edges, {scores.A.f1:.2f} for lagged ones."]
    header = ["cause", "", "effect", "lag", "true", "found", ""]
    print("", *Table("Against the truth", header, "<<<>>><", rows, remarks).lines(), sep="\n")
    if result.stopped == "interrupt":
        return Exit.INTERRUPTED
    if not (result.status == "optimal" and result.certificate.verify()):
        print("\nThe proof of optimality does not stand.")
        return Exit.NOT_VERIFIED
    print("\nThe proof was rechecked. It is about the score, and not about the true causes.")
    print("Next: cvxdag discover YOUR_FILE.csv")
    return Exit.DONE
