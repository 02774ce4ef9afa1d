"""cvxdag and its peers on four public data sets, which are not part of this repository.

FOLDER holds any of these, and one that is absent is skipped:

sachs/          Protein signalling, Sachs et al. (2005), as formatted in
                cmu-phil/example-causal-datasets (CC0). Not a time series.
feedback_fmri/  Simulated fMRI, Sanchez-Romero et al. (2019), Network1_amp, from the same
                repository. Its graph has a cycle, so a DAG holds at most 5 of its 6 edges.
lingam_var/     The VAR example of cdt15/lingam (MIT). Most of its weights are negative.
us_macro/       US quarterly data, compiled by Skipper Seabold for statsmodels (public domain).
                No graph is known, but realint = tbilrate - infl ties three series together.

An estimated weight counts as an edge when it is above 0.075 in standard deviations.
"""

import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from cvxdag import metrics
from tests.benchmarks import harness, peers
from tests.benchmarks.harness import Entry, Trial, pairs

# The effects of each series, at lags 0 and 1, from lingam's tutorial on VAR models.
LINGAM_EFFECTS = (
    {0: [2, 3, 4], 1: [0, 2, 3], 2: [4], 3: [2]},
    {0: [0, 3], 1: [1, 3], 2: [0, 1, 2, 3], 3: [0, 1], 4: [1, 2, 3]},
)
SCORES = {
    "edges": "edges",
    "f1": "F1",
    "shd": "SHD",
    "pairs_f1": "F1, undirected",
    "a_f1": "F1 of A",
    "tied": "tied series joined",
}


@dataclass(frozen=True)
class Public:
    """A case read from files. `read(folder, draw)` gives the table and a judge of its edges."""

    name: str
    folder: Path
    read: Callable
    lags: int
    draws: int = 1

    def trial(self, draw):
        table, judge = self.read(self.folder, draw)
        data = table.to_numpy(dtype=float)
        ratio = data.std(axis=0)[:, None] / data.std(axis=0)

        def score(estimate):
            edges = np.abs(np.array([estimate.W, *estimate.A])) * ratio > harness.CUT
            return {"edges": int(edges.sum())} | judge(edges)

        return Trial(data, self.lags, score)


def against(found, truth):
    return {
        "f1": metrics.f1(found, truth),
        "shd": metrics.shd(found, truth),
        "pairs_f1": metrics.f1(pairs(found), pairs(truth)),
    }


def tetrad_judge(path, names):
    """Judge by a graph without lags: an edge between two series counts at whatever lag."""
    truth = pd.DataFrame(False, index=names, columns=names)
    for cause, effect in re.findall(r"(\S+) --> (\S+)", path.read_text()):
        truth.loc[cause, effect] = True
    others = ~np.eye(len(names), dtype=bool)
    return lambda edges: against(edges.any(axis=0) & others, truth.to_numpy())


def read_sachs(folder, draw, rows=None):
    table = pd.read_csv(folder / "sachs.2005.continuous.txt", sep="\t", nrows=rows)
    return np.log(table), tetrad_judge(folder / "sachs.2005.ground.truth.graph.txt", table.columns)


def read_fmri(folder, draw):
    table = pd.read_csv(folder / f"sim-{draw + 1:02}.Network1_amp.continuous.txt", sep="\t")
    return table, tetrad_judge(folder / "Network1_amp.ground.truth.graph.txt", table.columns)


def read_lingam(folder, draw):
    W, A = np.array(
        [[np.isin(range(5), lag.get(i, [])) for i in range(5)] for lag in LINGAM_EFFECTS]
    )
    table = pd.read_csv(folder / "sample_data_var_lingam.csv", header=None)
    return table, lambda edges: against(edges[0], W) | {"a_f1": metrics.f1(edges[1], A)}


def read_macro(folder, draw):
    # The first row's rates are placeholders.
    table = pd.read_csv(folder / "macrodata.csv").drop(columns=["year", "quarter"]).iloc[1:]
    tied = table.columns.isin(["tbilrate", "infl", "realint"])
    levels = table.columns[~tied].drop("unemp")
    table[levels] = 100 * np.log(table[levels])
    # Any two of the three pairs join all three series.
    return table.diff().iloc[1:], lambda edges: {
        "tied": int(pairs(edges[0][np.ix_(tied, tied)]).sum() >= 2)
    }


def entries(folder):
    observed = partial(read_sachs, rows=853)
    cases = [
        Public("Sachs, observational rows, logs", folder / "sachs", observed, 0),
        Public("Sachs, all rows, logs", folder / "sachs", read_sachs, 0),
        Public("fMRI, no lags", folder / "feedback_fmri", read_fmri, 0, draws=10),
        Public("fMRI, one lag", folder / "feedback_fmri", read_fmri, 1, draws=10),
        Public("lingam's VAR", folder / "lingam_var", read_lingam, 1),
        Public("US macro, quarterly changes", folder / "us_macro", read_macro, 2),
    ]
    methods = [peers.DEFAULT, peers.SIGNED, peers.UNIT_FREE, peers.UNIT_FREE_SIGNED]
    rivals = [peers.SORT, peers.DYNOTEARS, peers.LINGAM, peers.PCMCI]
    chosen = []
    for case in cases:
        chosen += [Entry(case, method, case.draws) for method in methods]
        static = [] if case.lags else [peers.FLOP]
        chosen += [Entry(case, method, case.draws, cap=20) for method in rivals + static]
    return chosen


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    if options.more != 1:
        parser.error("--more does not apply: the data sets have no more draws.")
    every = entries(options.folder)
    for absent in sorted({e.case.folder for e in every if not e.case.folder.is_dir()}):
        print(f"Skipping {absent}: there is no such folder.", file=sys.stderr)
    present = [entry for entry in every if entry.case.folder.is_dir()]
    if present or options.report:
        rows = harness.run("public_data", present, options).rows(every, SCORES)
        harness.print_table("Public data", ["data", "method", "draws", *SCORES.values()], rows)
