"""This checkout beside earlier releases, which git unpacks and which run in processes of their own.

Both sides read the same files of data, and use the libraries of this environment.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

import cvxdag as cd
from tests.benchmarks.measuring import authors, main, timed

ROOT = Path(__file__).resolve().parents[2]
FITS = """
import json, sys, time, warnings
import numpy as np, cvxdag as cd
warnings.simplefilter("ignore")
draws, options, found = np.load(sys.argv[1]), json.loads(sys.argv[2]), []
for X in [draws[0], *draws]:
    start = time.perf_counter()
    objective = cd.learn(X, 2, backend="multipliers", **options).objective
    found.append([time.perf_counter() - start, objective])
print(json.dumps(found[1:]))
"""


def source(commit):
    """Return the folder of a release's package, or of this checkout's for None."""
    folder = ROOT / "build" / "releases" / commit if commit else ROOT
    if not folder.exists():
        packed = subprocess.check_output(["git", "archive", commit, "src"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
            archive.extractall(folder, filter="data")
    return folder / "src"


def python(commit, *arguments, **environment):
    environment = os.environ | environment | {"PYTHONPATH": str(source(commit))}
    command = [sys.executable, "-P", *arguments]
    return subprocess.check_output(command, env=environment, stderr=subprocess.DEVNULL)


def fits(commit, draws, options):
    """Return the seconds and the objective of each draw."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "draws.npy", draws)
        return np.array(json.loads(python(commit, "-c", FITS, str(path), json.dumps(options)))).T


def small(targets, seed):
    draws, options = [cd.simulate(seed=seed + k).data for k in range(30)], authors(50, 5000)
    runs = [[np.median(fits(c, draws, options)[0]) for c in ("30022e5", None)] for _ in range(5)]
    theirs, ours = np.median(runs, axis=0)
    targets.check(f"N = 50, {ours:.4f} s: times as fast as 30022e5", theirs / ours, least=1.6)


def objectives(targets, seed):
    for N, T, signed in [(50, 100, False), (200, 300, False), (50, 1000, True), (200, 2000, True)]:
        draws = [cd.simulate(N, T, signed=signed, seed=seed + k).data for k in range(20)]
        theirs, ours = (
            fits(c, draws, authors(N, T) | {"signed": signed}) for c in ("3f59861", None)
        )
        excess, ratio = ours[1] / theirs[1] - 1, np.median(ours[0] / theirs[0])
        what = f"N = {N}, T = {T}{', signed' * signed}, in {ratio:.2f} of the time of 3f59861"
        print(f"{what}: excess of the objective from {excess.min():.1e} to {excess.max():.1e}")
        targets.check("  its median", np.median(excess), most=1e-12)


def first_demo(commit):
    with tempfile.TemporaryDirectory() as empty:
        return timed(python, commit, "-m", "cvxdag", "demo", NUMBA_CACHE_DIR=empty)[0]


def demo(targets, seed):
    theirs, ours = np.median([[first_demo(c) for c in ("30022e5", None)] for _ in range(3)], axis=0)
    targets.check(f"first demo, {ours:.1f} s over that of 30022e5", ours / theirs, most=1)


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (small, objectives, demo)})
