"""Oversized inputs: each is refused within 3 s and with its cause, under a cap of 3 GB.

    python -m tests.benchmarks.oversized

Each runs as a command of its own, so the times include Python's start. POSIX only.
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.benchmarks.measuring import Targets, timed

CAP, SECONDS, CELLS = 3 * 10**9, 3, 25_000_000


def table(rows, series):
    numbers = np.random.default_rng(0).integers(0, 99, (rows, series))
    lines = [[f"s{j}" for j in range(series)], *numbers.astype(str)]
    return "".join(",".join(line) + "\n" for line in lines)


def cases():
    """Yield a name, the text of a file, the flags, and words that the refusal must hold."""
    yield "10,001 series", table(6, 10_001), [], "the limit is 10,000"
    yield "200,000 series", table(6, 200_000), [], "the limit is 10,000"
    yield "9,000 series", table(20, 9000), [], "GB of memory"
    yield "1,000 lags", table(3000, 30), ["--lags", "1000"], "GB of memory"
    yield "one line with commas", "1.5," * CELLS, [], "Line 1 is longer"
    yield "one line with spaces", "1.5 " * CELLS, [], "Line 1 is longer"
    yield "one cell", "abcd" * CELLS, [], "Line 1 is longer"
    yield "a long last line", table(5000, 2) + "1.5," * CELLS, [], "Line 5002 is longer"


def learn(path, flags):
    return subprocess.run(
        [sys.executable, "-m", "cvxdag", "learn", path, *flags],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP)),
    )


def main():
    targets = Targets()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input.csv")
        learn(path, [])
        for name, text, flags, cause in cases():
            path.write_text(text)
            seconds, done = timed(learn, path, flags)
            if done.returncode != 2 or cause not in done.stderr:
                sys.exit(f"{name}: exit {done.returncode}, and {done.stderr[-300:]!r}")
            targets.check(f"{name}, seconds", seconds, most=SECONDS)
    return bool(targets.missed)


if __name__ == "__main__":
    sys.exit(main())
