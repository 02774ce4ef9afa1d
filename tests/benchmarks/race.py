"""Race cvxdag and its peers on the authors' protocol, at N = 50 and T = 5000.

Methods run one at a time, each on one thread, after an untimed first fit. A time ratio compares
two runs on the same draw, so use --fresh when the machine has changed.
"""

import statistics

from tests.benchmarks import harness, peers
from tests.benchmarks.harness import Entry, Simulated

LAGGED, STATIC = Simulated("two lags"), Simulated("no lags", lags=0)
ENTRIES = [
    Entry(LAGGED, peers.DEFAULT, 10),
    Entry(LAGGED, peers.PAPER, 10),
    Entry(LAGGED, peers.SORT, 10),
    Entry(LAGGED, peers.DENSE, 2, cap=30),
    Entry(LAGGED, peers.DYNOTEARS, 2, cap=60),
    Entry(LAGGED, peers.DYNOTEARS_OURS, 2, cap=60),
    Entry(LAGGED, peers.LINGAM, 1, cap=120),
    Entry(LAGGED, peers.PCMCI, 1, cap=40),
    Entry(STATIC, peers.DEFAULT, 10),
    Entry(STATIC, peers.PAPER, 10),
    Entry(STATIC, peers.SORT, 10),
    Entry(STATIC, peers.FLOP, 3, cap=30),
    Entry(STATIC, peers.DAGMA, 2, cap=30),
]
SCORES = harness.SCORES | {"pairs_f1": "F1 of W, undirected"}


def median_time(runs, units):
    """The median of seconds / units[draw]. With a capped run in it, it is only a lower bound."""
    runs = [run for run in runs if run.status != "failed" and run.draw in units]
    if not runs:
        return "–"
    median = statistics.median(run.seconds / units[run.draw] for run in runs)
    bound = "more than " if any(run.status == "capped" for run in runs) else ""
    return bound + (f"{median:.0f}" if median >= 100 else f"{median:.3g}")


def verdict(store, case, method):
    """The scores in which a method beats our default graph, as medians over the draws of both."""
    wins, shared = [], False
    for score, label in harness.SCORES.items():
        theirs, ours = (store.values(case, m, score) for m in (method, peers.DEFAULT))
        gains = [theirs[draw] - ours[draw] for draw in theirs.keys() & ours.keys()]
        shared |= bool(gains)
        if gains and statistics.median(gains) * (-1 if "error" in score else 1) > 1e-9:
            wins.append(label)
    return ", ".join(wins) or ("nothing" if shared else "not known")


def report(store):
    for case in LAGGED, STATIC:
        ours = {r.draw: r.seconds for r in store.runs(case, peers.DEFAULT) if r.status == "done"}
        rows = []
        for entry in ENTRIES:
            if entry.case is case and (runs := store.runs(case, entry.method)):
                times = [median_time(runs, {run.draw: 1 for run in runs}), median_time(runs, ours)]
                (row,) = store.rows([entry], SCORES)
                rows.append([*row[1:3], *times, *row[3:], verdict(store, case, entry.method)])
        header = ["method", "draws", "seconds", "times ours", *SCORES.values(), "beats ours in"]
        harness.print_table(f"N = 50, T = 5000, {case.name}", header, rows)


if __name__ == "__main__":
    report(harness.run("race", ENTRIES, harness.parser(__doc__, workers=1).parse_args()))
