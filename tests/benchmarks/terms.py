"""What the terms cost, and whether each alternative to least squares earns its place.

Every fit is ``Problem.solve("multipliers")`` with the refit of its graph, on the authors' protocol
at T = 5000 and P = 2 unless a table says otherwise.
"""

import argparse
import warnings

import numpy as np

import cvxdag as cd
from tests.benchmarks.harness import print_table, spread
from tests.benchmarks.measuring import timed

TUNED_RATIO, SPLIT_SECONDS = 3.0, 30.0
OUTLIER_SHARE, OUTLIER_SIZE = 0.05, 10.0


def seconds(data, objective, constraints):
    def fit():
        cd.Problem(data, 2, objective=objective, constraints=constraints).solve("multipliers")

    return timed(fit)[0]


def tuned_formulations(truth):
    N, T = len(truth.W), len(truth.data) - 2
    squares, lasso, signs = cd.LeastSquares(), cd.L1(), [cd.NonNegative()]
    order, (causes, effects) = truth.order.tolist(), np.nonzero(truth.W)
    knowledge = [cd.Require(int(i), int(j)) for i, j in zip(causes[:5], effects, strict=False)]
    knowledge += [cd.Forbid(order[-5:], order[:5]), cd.OnlyCause(order[0])]
    knowledge += [cd.Tiers(order[: N // 4], order[-N // 4 :], lag=0)]
    weighted = cd.WeightedLeastSquares(np.linspace(0.8, 1.25, N), np.linspace(0.5, 1.5, T))
    return {
        "the paper's": (squares + lasso, signs),
        "signed": (squares + lasso, []),
        "bounds": (squares + lasso, [cd.Bounds(0, 0.4)]),
        "prior knowledge": (squares + lasso, signs + knowledge),
        "L1 by lag": (squares + cd.L1(a=[0.03, 0.06]), signs),
        "adaptive L1": (squares + cd.AdaptiveL1(cd.learn(truth.data, 2)), signs),
        "L1 and ridge": (squares + lasso + cd.Ridge(0.05, 0.05), signs),
        "elastic net": (squares + cd.ElasticNet(0.03, 0.07), signs),
        "close to a prior graph": (squares + lasso + cd.CloseTo(truth.W, truth.A, 0.1), signs),
        "weighted least squares": (weighted + lasso, signs),
        "unit-free": (cd.GaussianLikelihood() + cd.L1(unit_free=True), signs),
    }


def tuned_speed(N, repeats):
    truth = cd.simulate(N, 5000, 2)
    cases = tuned_formulations(truth)
    # Taking the cases in turn spreads any drift of the machine over all of them.
    rounds = [[seconds(truth.data, *case) for case in cases.values()] for _ in range(repeats)]
    times = np.median(rounds, axis=0)
    rows = [
        [name, f"{own:.2f}", f"{own / times[0]:.2f}", verdict(own <= TUNED_RATIO * times[0])]
        for name, own in zip(cases, times, strict=True)
    ]
    header = ["formulation", "seconds", "over the paper's", f"at most {TUNED_RATIO:g}"]
    print_table(f"Terms on the compiled path, N = {N}", header, rows)


def split_speed(N):
    data, signs = cd.simulate(N, 5000, 2).data, [cd.NonNegative()]
    paper, rows = seconds(data, cd.LeastSquares() + cd.L1(), signs), []
    for objective in [
        cd.Huber() + cd.L1(),
        cd.AbsoluteDeviations() + cd.L1(),
        cd.LeastSquares() + cd.L1(a=0) + cd.GroupLasso(),
    ]:
        own = seconds(data, objective, signs)
        cells = [f"{own:.1f}", f"{own / paper:.0f}", verdict(own <= SPLIT_SECONDS)]
        rows.append([f"`{objective}`", *cells])
    header = ["objective", "seconds", "over the paper's", f"at most {SPLIT_SECONDS:g} s"]
    print_table(f"Terms on the first-order path, N = {N}", header, rows)


def verdict(met):
    return "met" if met else "MISSED"


def outliers(shape, generator):
    wild = generator.random(shape) < OUTLIER_SHARE
    return wild * generator.normal(0, OUTLIER_SIZE, shape)


def unchanged(truth, generator):
    return truth.data, np.ones(len(truth.W))


def wild_shocks(truth, generator):
    """Outliers in the noise, which travel on through the graph."""
    (P, N, _), shocks = truth.A.shape, outliers(truth.data.shape, generator)
    response, total = np.zeros((len(shocks) + P, N)), np.linalg.inv(np.eye(N) - truth.W)
    for t, shock in enumerate(shocks, P):
        response[t] = (response[t - P : t][::-1].ravel() @ truth.A.reshape(-1, N) + shock) @ total
    return truth.data + response[P:], np.ones(N)


def wild_cells(truth, generator):
    """Errors of recording, which spoil the causes as well as the effects."""
    return truth.data + outliers(truth.data.shape, generator), np.ones(len(truth.W))


def rescaled(truth, generator):
    units = 10 ** generator.uniform(-1, 1, len(truth.W))
    return truth.data * units, units


ROBUST, FREE = ["least-squares", "huber", "absolute"], ["least-squares", "unit-free"]
CASES = [
    ("no change", unchanged, 1.0, [*ROBUST, "unit-free"]),
    ("5% outliers in the noise", wild_shocks, 1.0, ROBUST),
    ("5% outliers added to cells", wild_cells, 1.0, ROBUST),
    ("columns times 0.1 to 10", rescaled, 1.0, FREE),
    ("noise sizes 0.5 to 2", unchanged, (0.5, 2.0), FREE),
]


def accuracy(N, T, draws):
    rows = []
    for name, change, noise_scale, scores in CASES:
        for score in scores:
            found = []
            for seed in range(draws):
                truth = cd.simulate(N, T, 2, edges=2 * N, noise_scale=noise_scale, seed=seed)
                data, units = change(truth, np.random.default_rng(seed))
                graph = cd.learn(data, 2, score=score, backend="multipliers").graph
                W, A = (block * units[:, None] / units for block in (graph.W, graph.A))
                f1, error = cd.metrics.f1, cd.metrics.normalized_error
                found.append([f1(W, truth.W), error(W, truth.W), f1(A, truth.A), error(A, truth.A)])
            rows.append([name, score, *(spread(list(one)) for one in zip(*found, strict=True))])
    print_table(
        f"Accuracy at N = {N}, T = {T}, with {2 * N} edges: medians and quartiles of {draws} draws",
        ["data", "score", "F1 of W", "error of W", "F1 of A", "error of A"],
        rows,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=["tuned", "split", "accuracy"], help="run only this")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    options = parser.parse_args()
    warnings.simplefilter("ignore", cd.FitWarning)
    # Loading the kernels and CVXPY is no part of any one fit.
    cd.learn(cd.simulate(3, 100).data, score="huber", backend="multipliers")
    quick = options.quick
    if options.part in (None, "tuned"):
        tuned_speed(20 if quick else 200, 1 if quick else 2)
    if options.part in (None, "split"):
        split_speed(6 if quick else 100)
    if options.part in (None, "accuracy"):
        accuracy(*((6, 200, 1) if quick else (20, 1000, 5)))


if __name__ == "__main__":
    main()
