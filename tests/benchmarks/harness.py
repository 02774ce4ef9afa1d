"""Run methods on cases, keep every finished run, and summarise what is kept.

A benchmark is a list of `Entry` and a function that prints its report. Each finished run is one
JSON line in build/benchmarks/NAME.jsonl, so a benchmark that was stopped goes on where it left off.
"""

import argparse
import contextlib
import functools
import json
import multiprocessing
import os
import signal
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from cvxdag import metrics
from cvxdag.simulation import simulate
from tests.benchmarks.peers import Estimate, Method

ROOT = Path(__file__).resolve().parents[2]
# The paper's code counts a weight as an edge above this size, in estimate and truth alike.
CUT = 0.075
SCORES = {"w_f1": "F1 of W", "a_f1": "F1 of A", "w_error": "error of W", "a_error": "error of A"}


class Simulated:
    """A case whose draws are ``simulate(**settings, seed=draw)``.

    A case has a `name`, and `trial(draw)` gives its data, its lags and a function that scores an
    estimate. Standardised data are scored in their original units.
    """

    def __init__(self, name, *, standardise=False, cut=CUT, **settings):
        self.name, self.standardise, self.cut, self.settings = name, standardise, cut, settings

    def trial(self, draw):
        truth = simulate(**self.settings, seed=draw)
        unit = truth.data.std(axis=0) if self.standardise else np.ones(len(truth.W))
        data = truth.data / unit
        return Trial(data, len(truth.A), functools.partial(self.score, data, truth, unit))

    def score(self, data, truth, unit, estimate):
        ratio = unit / unit[:, None]
        estimate = Estimate(estimate.W * ratio, estimate.A * ratio)
        found = metrics.compare(estimate, truth, self.cut)
        scores = {"w_f1": found.W.f1, "w_error": found.W.error}
        scores["pairs_f1"] = metrics.f1(pairs(estimate.W), pairs(truth.W), self.cut)
        if len(truth.A):
            scores |= {"a_f1": found.A.f1, "a_error": found.A.error}
        return scores


def pairs(W):
    """The size of the effect between each pair of series, whichever way it points."""
    return np.triu(np.maximum(np.abs(W), np.abs(W).T), 1)


@dataclass(frozen=True)
class Trial:
    data: np.ndarray
    lags: int
    score: object


@dataclass(frozen=True)
class Entry:
    """One method on one case: how many draws, and how many seconds a draw may take."""

    case: object
    method: Method
    draws: int
    cap: float | None = None


@dataclass(frozen=True)
class Record:
    case: str
    method: str
    draw: int
    status: str  # "done", "capped" (seconds is then the cap) or "failed"
    seconds: float
    scores: dict = field(default_factory=dict)
    message: str = ""


class Store:
    """The runs of one benchmark. A later line replaces an earlier one for the same run."""

    def __init__(self, path):
        self.path, self.records = path, {}
        for line in path.read_text().splitlines() if path.exists() else ():
            with contextlib.suppress(json.JSONDecodeError):  # a line cut short by a kill
                self._hold(Record(**json.loads(line)))

    def _hold(self, record):
        self.records[record.case, record.method, record.draw] = record

    def add(self, record):
        self._hold(record)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("ab+") as file:
            if file.tell():
                file.seek(-1, os.SEEK_END)
                file.write(b"" if file.read(1) == b"\n" else b"\n")
            file.write(json.dumps(asdict(record)).encode() + b"\n")

    def forget(self, entries):
        gone = {(entry.case.name, entry.method.name) for entry in entries}
        self.records = {key: run for key, run in self.records.items() if key[:2] not in gone}
        if self.path.exists():
            spare = self.path.with_suffix(".new")
            spare.write_text("".join(json.dumps(asdict(r)) + "\n" for r in self.records.values()))
            spare.replace(self.path)

    def lacks(self, entry, draw, cap):
        record = self.records.get((entry.case.name, entry.method.name, draw))
        if record is None or record.status == "failed":
            return True
        return record.status == "capped" and (cap is None or cap > record.seconds)

    def runs(self, case, method):
        return [run for key, run in self.records.items() if key[:2] == (case.name, method.name)]

    def values(self, case, method, score):
        """A score by draw, for the runs that finished."""
        return {r.draw: r.scores[score] for r in self.runs(case, method) if score in r.scores}

    def cell(self, case, method, score):
        return spread(list(self.values(case, method, score).values()))

    def tally(self, case, method):
        """How many draws finished, and what became of the others."""
        runs = self.runs(case, method)
        words = [str(sum(run.status == "done" for run in runs))]
        if capped := [run.seconds for run in runs if run.status == "capped"]:
            words.append(f"{len(capped)} over the cap of {min(capped):g} s")
        if failed := [run.message for run in runs if run.status == "failed"]:
            words.append(f"{len(failed)} failed ({failed[0].partition(':')[0]})")
        return ", and ".join(words)

    def rows(self, entries, scores):
        """A table row for each entry that has run: case, method, draws, then the scores."""
        return [
            [e.case.name, e.method.name, self.tally(e.case, e.method)]
            + [self.cell(e.case, e.method, score) for score in scores]
            for e in entries
            if self.runs(e.case, e.method)
        ]


def spread(values):
    """The median, with the quartiles in brackets."""
    if len(values) < 2:
        return f"{values[0]:.3g}" if values else "–"
    low, median, high = np.percentile(values, [25, 50, 75])
    return f"{median:.3g} [{low:.3g}, {high:.3g}]"


def print_table(title, header, rows):
    print(f"\n### {title}\n")
    for row in header, ["---"] * len(header), *rows:
        print("| " + " | ".join(row) + " |")


class _CapReached(BaseException):
    """Not an Exception, so that a peer's own handlers let it through."""


@contextlib.contextmanager
def _capped(seconds):
    def stop(*_):
        raise _CapReached

    if seconds is None or not hasattr(signal, "setitimer"):
        yield
        return
    previous = signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds, 1.0)  # repeated, in case one is swallowed
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


_rehearsed = set()


def measure(case, method, draw, cap):
    """One run, timed from the data in memory to the answer."""
    record = functools.partial(Record, case.name, method.name, draw)
    try:
        with warnings.catch_warnings(action="ignore"):
            trial = case.trial(draw)
            if (method.name, trial.lags > 0) not in _rehearsed:
                method.fit(simulate(method.rehearsal, 1000, trial.lags).data, trial.lags)
                _rehearsed.add((method.name, trial.lags > 0))
            start = time.perf_counter()
            with _capped(cap):
                estimate = method.fit(trial.data, trial.lags)
            seconds = time.perf_counter() - start
            return record("done", seconds, trial.score(estimate))
    except _CapReached:
        return record("capped", cap)
    except Exception as error:  # one method's failure is a result, and the others go on
        return record("failed", 0.0, message=f"{type(error).__name__}: {error}")


def parser(description, workers=2):
    """The options that the comparisons share."""
    options = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = options.add_argument
    add("--report", action="store_true", help="run nothing: print what is stored")
    add("--only", nargs="+", default=[], metavar="TEXT", help="methods whose name holds a TEXT")
    add("--case", nargs="+", default=[], metavar="TEXT", help="cases whose name holds a TEXT")
    add("--fresh", action="store_true", help="first forget the chosen cases and methods")
    add("--draws", type=int, help="at most this many draws of anything")
    add("--more", type=int, default=1, metavar="K", help="K times the usual number of draws")
    add("--cap", type=float, metavar="SECONDS", help="replace the caps of the slow methods")
    add("--minutes", type=float, help="start no run after this long")
    add("--workers", type=int, default=workers, help="processes, of one thread each")
    add("--store", type=Path, default=ROOT / "build" / "benchmarks", help="folder of the results")
    return options


def run(name, entries, options):
    """Do the runs that `options` choose and the store lacks, and return the store."""
    store = Store(options.store / f"{name}.jsonl")
    if options.report:
        return store
    entries = [
        entry
        for entry in entries
        if _named(entry.case, options.case) and _named(entry.method, options.only)
    ]
    if not entries:
        sys.exit("Nothing matches --only and --case.")
    for package in sorted({e.method.package for e in entries if not e.method.installed}):
        print(f"Skipping {package}: see tests/benchmarks/requirements.txt.", file=sys.stderr)
    entries = [entry for entry in entries if entry.method.installed]
    if options.fresh:
        store.forget(entries)
    jobs = []
    for entry in entries:
        cap = entry.cap and (options.cap or entry.cap)
        draws = range(entry.draws * options.more)[: options.draws]
        jobs += [
            (draw / len(draws), (entry.case, entry.method, draw, cap))
            for draw in draws
            if store.lacks(entry, draw, cap)
        ]
    # All entries advance together, so that a run which is cut short has some of everything.
    _work([job for _, job in sorted(jobs, key=lambda pair: pair[0])], store, options)
    return store


def _named(thing, texts):
    return not texts or any(text.lower() in thing.name.lower() for text in texts)


def _work(jobs, store, options):
    for library in "OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON":
        os.environ[f"{library}_NUM_THREADS"] = "1"  # the workers inherit it
    start = time.monotonic()
    pool = ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn"))
    try:
        futures = [pool.submit(measure, *job) for job in jobs]
        for count, future in enumerate(as_completed(futures), 1):
            if future.cancelled():
                continue
            r = future.result()
            store.add(r)
            outcome = r.message or f"{r.status} in {r.seconds:.2f} s"
            print(f"{count}/{len(jobs)} {r.case}, {r.method}: {outcome}", file=sys.stderr)
            if options.minutes and time.monotonic() - start > 60 * options.minutes:
                for waiting in futures:
                    waiting.cancel()
    finally:
        pool.shutdown(cancel_futures=True)
