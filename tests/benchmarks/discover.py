"""`discover` with no option but the lags: its accuracy, and its time on the authors' protocol.

The part `public` reads the folder that CVXDAG_KNOWN_GRAPHS names, and the peers' answers from
CVXDAG_PEER_ANSWERS. See tests/benchmarks/known_graphs.py for both.
"""

import itertools
import os
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import cvxdag as cd
from cvxdag.graph.links import presence
from cvxdag.recipes.discovery import verdict
from tests import conditions
from tests.benchmarks.known_graphs import PEERS, known_graphs
from tests.benchmarks.measuring import main, timed, warm_up
from tests.benchmarks.own_terms import middle

DRAWS = 10
# The least strength of a voted pair against a typical one, and against its reverse.
CUTS = list(itertools.product((0.05, 0.1, 0.15, 0.25), (0.5, 0.75, 1.0)))
RELATED = ["clean", "mixed units", "signed", "Student noise", "a hidden cause"]
RELATED += ["subject levels", "a cycle", "unequal noise"]
UNRELATED = ["subject levels", "a cycle", "a shift", "a drift", "a spike", "shared volatility"]


def both(data, lags):
    """Return the results of `discover` and of `learn`."""
    return timed(cd.discover, data, lags, quiet=True)[1], timed(cd.learn, data, lags)[1]


def related(targets, seed):
    for condition in RELATED:
        draws = [conditions.related(condition, seed + k) for k in range(DRAWS)]
        scores = [[conditions.f1(r.graph.W, truth.W) for r in both(X, 1)] for X, truth in draws]
        ours, plain = np.median(scores, axis=0)
        what = f"{condition}: median F1 of W (learn has {plain:.2f})"
        targets.check(what, ours, least=0.85 if condition == "unequal noise" else 0.9)


def unrelated(targets, seed):
    for condition in UNRELATED:
        tables = [conditions.unrelated(condition, seed + k) for k in range(2 * DRAWS)]
        counts = [[conditions.crossing(r.graph) for r in both(X, 1)] for X in tables]
        ours, plain = np.mean(counts, axis=0)
        targets.check(f"{condition}: false edges a table (learn has {plain:.1f})", ours, most=0.5)


def protocol(targets, seed):
    losses, seconds = [], []
    for k in range(5):
        truth = cd.simulate(50, 5000, 2, seed=seed + k)
        took, result = timed(cd.discover, truth.data, 2, quiet=True)
        ours, plain = (
            cd.metrics.compare(r.graph, truth) for r in (result, cd.learn(truth.data, 2))
        )
        losses.append([plain.W.f1 - ours.W.f1, plain.A.f1 - ours.A.f1])
        seconds.append(took)
    for name, loss in zip("WA", np.mean(losses, axis=0), strict=True):
        targets.check(f"N = 50: F1 of {name} below that of learn", loss, most=0.005)
    targets.check("N = 50: median seconds", np.median(seconds), most=5)


def large(targets, seed):
    truth = cd.simulate(300, 5000, 2, seed=seed)
    took, result = timed(cd.discover, truth.data, 2, quiet=True)
    f1 = conditions.f1(result.graph.W, truth.W)
    targets.check(f"N = 300: seconds (F1 of W {f1:.3f})", took, most=120)


def lags(targets, seed):
    for N in (50, 200):
        right = 0
        for k in range(seed, seed + 20):
            data = cd.simulate(N, 5000, 2, seed=k).data[:, np.random.default_rng(k).permutation(N)]
            right += timed(cd.discover, data, hidden=0, quiet=True)[1].lags == 2
        targets.check(f"N = {N}: draws of 20 with the true number of lags", right, least=19)


def scaling(targets, seed):
    warm_up()
    for N in (500, 1000):
        data = cd.simulate(N, 5000, 2, seed=seed).data
        ratio = timed(cd.discover, data, quiet=True)[0] / middle(cd.learn, data, 2)[0]
        targets.check(f"N = {N}: time with the lags chosen, over that of learn", ratio, most=20)


def ranked(result):
    """Return the pairs that a result finds, and their strengths in `links`."""
    links, place = result.links(), {name: k for k, name in enumerate(result.names)}
    strength = np.zeros(result.W.shape)
    for link in links.itertuples():
        strength[place[link.cause], place[link.effect]] = link.strength
    return presence(result.graph), strength


def _answered(known):
    """Return the seconds of `discover`, its result, and the arguments of its vote, if any."""
    with mock.patch.object(verdict, "agreed_pairs", wraps=verdict.agreed_pairs) as vote:
        return *timed(cd.discover, known.recordings, known.lags, quiet=True), vote.call_args


def _under_other_cuts(known, result, vote):
    """Return the F1 under each of the `CUTS`, with the final fit repeated on the pairs it keeps."""
    problem, scores = result.problem, []
    for strength, reverse in CUTS:
        other = result
        if vote:
            with mock.patch.multiple(
                verdict, _RELATIVE_STRENGTH=strength, _AGAINST_REVERSE=reverse
            ):
                pairs = np.argwhere(verdict.agreed_pairs(*vote.args, **vote.kwargs)).tolist()
            voted = cd.Problem(
                problem.design, objective=problem.objective, constraints=[cd.Among(pairs)]
            )
            other = timed(voted.solve, cd.Multipliers(effort=0.1))[1]
        scores.append(known.scores(presence(other.graph), known.truth)[0])
    return scores


def public(targets, seed):
    if "CVXDAG_KNOWN_GRAPHS" not in os.environ:
        print("public: skipped, since CVXDAG_KNOWN_GRAPHS names no folder")
        return
    timed(cd.discover, cd.simulate(5, 300, 1).data, 1, consensus=True, quiet=True)
    rows, kept = [], Path(os.environ.get("CVXDAG_PEER_ANSWERS", "build/answers"))
    costs, cuts = {}, {}
    for known in known_graphs(os.environ["CVXDAG_KNOWN_GRAPHS"]):
        seconds, result, vote = _answered(known)
        lines = str(result).splitlines()
        first = next(k for k, line in enumerate(lines, 1) if " -> " in line or " -- " in line)
        costs[known.name] = seconds, first, len(lines)
        cuts[known.family, known.name] = _under_other_cuts(known, result, vote)
        plain = timed(cd.learn, known.recordings, known.lags)[1]
        answers = {"discover": ranked(result), "learn": ranked(plain)}
        paths = {peer: kept / f"{known.name}.{peer}.npy" for peer in PEERS}
        answers |= {peer: np.load(path) for peer, path in paths.items() if path.exists()}
        rows += [(known.family, known.name, m, *known.scores(*a)) for m, a in answers.items()]
        print(
            known.name, f"{seconds:.1f} s", np.round(known.scores(*ranked(result)), 2), flush=True
        )
    table = pd.DataFrame(rows, columns=["family", "name", "method", "F1", "AP"])
    report(targets, table.set_index(["family", "name", "method"]).unstack())
    limits = {"seconds": 20, "line of the first link": 8, "lines": 50}
    for (what, most), values in zip(limits.items(), np.transpose([*costs.values()]), strict=True):
        targets.check(f"{what}, most in {[*costs][values.argmax()]}", values.max(), most=most)
    by_family = pd.DataFrame(cuts).T.groupby(level=0).mean()
    held_out = [own[by_family.drop(name).mean().idxmax()] for name, own in by_family.iterrows()]
    print(f"mean F1 of each cut: {dict(zip(CUTS, by_family.mean().round(3), strict=True))}")
    print(f"mean F1 with the cut that is best on the other families: {np.mean(held_out):.3f}")


def rivers(targets, seed):
    if "CVXDAG_KNOWN_GRAPHS" not in os.environ:
        return
    scores, one = [], [cd.MaxEffects(1)]
    for known in known_graphs(os.environ["CVXDAG_KNOWN_GRAPHS"]):
        if known.family == "causalrivers":
            took, result = timed(
                cd.discover, known.recordings, known.lags, constraints=one, quiet=True
            )
            targets.check(f"{known.name} with MaxEffects(1), seconds", took, most=20)
            scores.append(known.scores(*ranked(result))[0])
    targets.check("mean F1 with MaxEffects(1)", np.mean(scores), least=0.35)


def report(targets, scores):
    """Print each family's means, and compare with each peer on the sets that it finished."""
    families = scores.groupby("family")
    print(families.mean().round(2).to_string(), families.count()["F1"].to_string(), sep="\n")
    for measure, least in [("F1", 0.51), ("AP", 0.60)]:
        targets.check(f"mean {measure}", families.mean()[measure, "discover"].mean(), least=least)
        for rival in scores[measure].columns.drop("discover"):
            shared = scores[measure][["discover", rival]].dropna()
            ours, theirs = shared.groupby("family").mean().mean()
            what = f"{measure} ahead of {rival} on {len(shared)} sets ({ours:.3f}, {theirs:.3f})"
            targets.check(what, ours - theirs, least=0)


if __name__ == "__main__":
    parts = (related, unrelated, protocol, large, lags, scaling, public, rivers)
    main(__doc__, {part.__name__: part for part in parts})
