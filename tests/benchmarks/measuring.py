"""What the benchmarks of the engine and of the proofs share."""

import argparse
import multiprocessing
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil

import cvxdag as cd


def authors(N, T, P=2):
    """The keywords of `learn` for the paper's estimator, at its authors' penalties."""
    return {
        "lambda_w": 0.5 * np.sqrt(np.log(N) / T),
        "lambda_a": np.sqrt(np.log(max(N * P, 1)) / T),
        "intercept": False,
    }


def timed(function, *arguments, **keywords):
    """Return the seconds that a call takes, and its value."""
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=cd.FitWarning):
        value = function(*arguments, **keywords)
    return time.perf_counter() - start, value


def warm_up():
    """Take imports and compilation out of what is timed next."""
    for N in (6, 110, 400):
        timed(cd.learn, cd.simulate(N, 1000).data, 2, certify=N == 110)


def gram_seconds(X, P):
    """The best of up to three timings of ZᵀZ in NumPy, for the T × N(P + 1) table of windows."""
    Z = np.hstack([X[P - lag : len(X) - lag] for lag in range(P + 1)])
    return min(timed(np.matmul, Z.T, Z)[0] for _ in range(3 if Z.size < 1e8 else 1))


def peak_bytes():
    """Return this process's own peak. On Linux, getrusage would include its parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def apart(function, *arguments):
    """Call a function in a new process, so that the peak of memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


class Targets:
    """Prints each figure beside its target, and remembers the misses for the exit code."""

    def __init__(self):
        self.missed = 0

    def check(self, what, value, *, most=np.inf, least=-np.inf):
        met = least <= value <= most
        self.missed += not met
        target = f"at most {most:g}" if most < np.inf else f"at least {least:g}"
        print(f"{what}: {value:.4g} ({target}){'' if met else '  MISSED'}", flush=True)


def main(description, parts):
    """Run the named parts, or all of them. Each is a function of a `Targets` and a first seed."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}")
    parser.add_argument("--seed", type=int, default=0, help="the first seed of the draws")
    options, targets = parser.parse_args(), Targets()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    warm_up()
    for name in options.parts or parts:
        parts[name](targets, options.seed)
    sys.exit(bool(targets.missed))
