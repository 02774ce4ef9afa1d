"""The three experiments of Rey and Mateos, "Non-negative DAG Learning from Time-Series Data".

Error against T, F1 against N and error against P, on the authors' protocol; and the protocol of
the paper's text at the default size. Prints the tables and a verdict on each claim, and draws the
figures. Cells are medians, with quartiles in brackets.
"""

import functools
import itertools
import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from tests.benchmarks import harness, peers
from tests.benchmarks.harness import Entry, Simulated

METHODS = [peers.DEFAULT, peers.PAPER, peers.DYNOTEARS, peers.DYNOTEARS_OURS]


@functools.cache  # the default size lies on all three sweeps, and is run once
def _case(N, T, P):
    return Simulated(f"N = {N}, T = {T}, P = {P}", N=N, T=T, lags=P)


SAMPLES = {T: _case(50, T, 2) for T in (100, 500, 1000, 5000, 10000)}
SERIES = {N: _case(N, 5000, 2) for N in (25, 50, 100, 200, 500, 1000)}
LAGS = {P: _case(50, 5000, P) for P in (1, 2, 3, 4)}
TEXT = Simulated("the text's protocol", protocol="text", cut=0.0)


def entries(cases):
    chosen = []
    for case in dict.fromkeys(cases):
        N = case.settings.get("N", 50)
        chosen += [Entry(case, method, 50 if N < 500 else 10) for method in METHODS[:2]]
        if N <= 50:  # beyond this, DYNOTEARS would take most of the time of the whole run
            chosen.append(Entry(case, peers.DYNOTEARS, 4, cap=150))
            chosen.append(Entry(case, peers.DYNOTEARS_OURS, 2, cap=150))
    return chosen


def median(store, case, method, score):
    values = list(store.values(case, method, score).values())
    return float(np.median(values)) if values else math.nan


def times_larger(store, case, theirs, ours, score):
    """The median ratio of two methods' errors, over the draws that both finished."""
    top, bottom = store.values(case, theirs, score), store.values(case, ours, score)
    ratios = [top[draw] / bottom[draw] for draw in top.keys() & bottom.keys()]
    return float(np.median(ratios)) if ratios else math.nan


def judge(figures, holds):
    listed = ", ".join("–" if math.isnan(figure) else f"{figure:.4g}" for figure in figures)
    if np.isnan(figures).any():
        return [listed, "runs are missing"]
    return [listed, "confirmed" if holds(figures) else "refuted"]


def claims(store):
    """Each claim, with the test that it is put to, for each method that it bears on."""

    def falls(errors):
        return all(a > b for a, b in itertools.pairwise(errors)) and not levels_off(errors)

    def levels_off(errors):
        # From T = 1000 to 10000, an error without bias falls tenfold.
        return errors[-1] > errors[-3] / 2

    rows = []
    for method in METHODS:
        ours = method in METHODS[:2]
        claim = "keeps falling (at each step, and by half" if ours else "levels off (not halved"
        errors = [median(store, case, method, "w_error") for case in SAMPLES.values()]
        text = f"1. W's error {claim} from T = 1000 to 10000)"
        rows.append([text, method.name, *judge(errors, falls if ours else levels_off)])
    for method in METHODS[:2]:
        scores = [median(store, case, method, "w_f1") for case in SERIES.values()]
        text = "2. W's F1 is 1 (to two decimals) for N = 25 to 1000"
        rows.append([text, method.name, *judge(scores, lambda f1: min(f1) >= 0.995)])
    for matrix, theirs, ours in itertools.product("WA", METHODS[2:], METHODS[:2]):
        score = f"{matrix.lower()}_error"
        ratios = [times_larger(store, case, theirs, ours, score) for case in LAGS.values()]
        text = f"3. {matrix}'s error is about ten (at least five) times smaller for P = 1 to 4"
        rows.append([text, f"{ours.name} / {theirs.name}", *judge(ratios, lambda r: min(r) >= 5)])
    return rows


def draw(store, sweep, letter, scores, path):
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    for axes, score in zip(figure.subplots(1, 2), scores, strict=True):
        for index, method in enumerate(METHODS):
            found = {x: list(store.values(c, method, score).values()) for x, c in sweep.items()}
            points = [[x, *np.percentile(v, [25, 50, 75])] for x, v in found.items() if v]
            if points:
                x, low, middle, high = np.transpose(points)
                colour = f"C{index}"
                axes.plot(x, middle, "os^v"[index] + "-", color=colour, label=method.name)
                axes.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
        axes.set(xlabel=letter, ylabel=harness.SCORES[score])
        axes.set_xscale("linear" if letter == "P" else "log")
        axes.set_yscale("log" if "error" in score else "linear")
        axes.set_xticks(list(sweep), map(str, sweep))
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
    if axes.lines:
        legend = axes.get_legend_handles_labels()
        figure.legend(*legend, loc="outside upper center", ncols=4, frameon=False, fontsize=9)
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=90)


def report(store, folder):
    errors, f1 = ["w_error", "a_error"], ["w_f1", "a_f1"]

    def table(title, cases, scores):
        header = ["case", "method", "draws", *(harness.SCORES[score] for score in scores)]
        harness.print_table(title, header, store.rows(entries(cases), scores))

    for title, sweep, scores in (
        ("Error against T", SAMPLES, errors),
        ("F1 against N", SERIES, f1),
        ("Error against P", LAGS, errors),
    ):
        table(title, sweep.values(), scores)
        draw(store, sweep, title[-1], scores, folder / f"{title.lower().replace(' ', '-')}.png")
    table("The two protocols (the text's F1 has no cut)", [SERIES[50], TEXT], errors + f1)
    harness.print_table("The claims", ["claim", "method", "medians", "verdict"], claims(store))


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--figures", type=Path, default=harness.ROOT / "docs" / "figures")
    options = parser.parse_args()
    cases = [*SAMPLES.values(), *LAGS.values(), TEXT, *SERIES.values()]
    report(harness.run("paper", entries(cases), options), options.figures)
