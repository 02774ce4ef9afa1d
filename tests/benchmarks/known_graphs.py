"""Public data with a known summary graph: its scores, and the peers' answers.

A folder holds files ``FAMILY__NAME.npz`` with `X`, `names`, `truth`, `lags` and perhaps
`recording`. The peers are slow, so their answers are kept in a second folder:

    python -m tests.benchmarks.known_graphs DATA ANSWERS

Each peer is told the lags, gets standardised series, and otherwise runs at its defaults.
"""

import argparse
import multiprocessing
import resource
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import stats

from tests.benchmarks.dynotears import dynotears, windows


@dataclass(frozen=True)
class KnownGraph:
    name: str
    recordings: list[np.ndarray]
    truth: np.ndarray
    lags: int

    @property
    def family(self):
        return self.name.partition("__")[0]

    def scores(self, found, ranking):
        """Return the F1 of `found`, where a half is undecided, and the ranking's AP."""
        pairs = ~np.eye(len(self.truth), dtype=bool)
        truth, found, ranking = self.truth[pairs], found[pairs], ranking[pairs]
        # Pairs that tie share the precision at the end of their tie.
        ahead = ranking >= ranking[truth][:, None]
        precision = (ahead & truth).sum(axis=1) / ahead.sum(axis=1)
        return 2 * found[truth].sum() / (found.sum() + truth.sum()), precision.mean()

    def standardised(self):
        X = np.vstack(self.recordings)
        return [(part - np.nanmean(X, axis=0)) / np.nanstd(X, axis=0) for part in self.recordings]

    def joined(self):
        """One table with no missing cell, for peers that know neither gaps nor recordings."""
        X = np.vstack(self.standardised())
        return X[~np.isnan(X).any(axis=1)]


def known_graphs(folder):
    for path in sorted(Path(folder).glob("*__*.npz")):
        saved = np.load(path)
        X = saved["X"].astype(float)
        label = saved["recording"] if "recording" in saved else np.zeros(len(X))
        recordings = np.split(X, np.flatnonzero(label[1:] != label[:-1]) + 1)
        yield KnownGraph(path.stem, recordings, saved["truth"] != 0, int(saved["lags"]))


def granger(known):
    """F tests of a vector autoregression at 5%. With no lags, of each series on all others."""
    N, P = len(known.truth), known.lags
    Z = np.vstack([windows(part, P) for part in known.standardised()])
    Z = Z[~np.isnan(Z).any(axis=1)]
    Z, F, p = Z - Z.mean(axis=0), np.zeros((N, N)), np.ones((N, N))
    gram = Z.T @ Z
    for j in range(N):
        used = np.arange(N, N * (P + 1)) if P else np.delete(np.arange(N), j)
        inverse = np.linalg.pinv(gram[np.ix_(used, used)], hermitian=True)
        b, freedom = inverse @ gram[used, j], max(len(Z) - len(used) - 1, 1)
        noise = max(gram[j, j] - b @ gram[used, j], 1e-12) / freedom
        for i in set(range(N)) - {j}:
            own = used % N == i
            F[i, j] = (
                b[own] @ np.linalg.pinv(inverse[np.ix_(own, own)]) @ b[own] / own.sum() / noise
            )
            p[i, j] = stats.f.sf(F[i, j], own.sum(), freedom)
    return (p < 0.05) / (1 if P else 2), F


def pcmci(known):
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    parts = {k: np.nan_to_num(part, nan=999.0) for k, part in enumerate(known.standardised())}
    frame = DataFrame(parts, analysis_mode="multiple", missing_flag=999.0)
    answer = PCMCI(frame, ParCorr()).run_pcmciplus(tau_max=known.lags)
    found = (answer["graph"] == "-->") + 0.5 * np.isin(answer["graph"], ["o-o", "x-x"])
    size = np.abs(answer["val_matrix"])
    return found.max(axis=2), (found + size * (answer["graph"] != "<--")).max(axis=2)


def lingam(known):
    from tests.benchmarks.peers import run_lingam

    estimate = run_lingam(known.joined(), known.lags)
    size = np.abs([estimate.W, *estimate.A]).max(axis=0)
    return 1.0 * (size > 0), size


def run_dynotears(known):
    W, A = dynotears(known.joined(), known.lags)
    size = np.abs([W, *A]).max(axis=0)
    # Its W is acyclic only to a tolerance, which leaves traces in the reverse direction.
    return 1.0 * (size > 0.01), size


PEERS = {"VAR": granger, "DYNOTEARS": run_dynotears, "VARLiNGAM": lingam, "PCMCI+": pcmci}


def _answer(peer, known, path, seconds):
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
    with warnings.catch_warnings(action="ignore"):
        np.save(path, PEERS[peer](known))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("answers", type=Path)
    parser.add_argument("--seconds", type=int, default=30, help="processor time for each answer")
    options = parser.parse_args()
    options.answers.mkdir(exist_ok=True)
    for known in sorted(known_graphs(options.data), key=lambda known: len(known.truth)):
        for peer in PEERS:
            if not (path := options.answers / f"{known.name}.{peer}.npy").exists():
                task = (peer, known, path, options.seconds)
                worker = multiprocessing.Process(target=_answer, args=task)
                worker.start()
                worker.join()
                print(known.name, peer, "done" if path.exists() else "did not finish", flush=True)


if __name__ == "__main__":
    main()
