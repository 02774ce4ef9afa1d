"""The report for many series: its size, and the time until a reader can use it.

    python -m tests.benchmarks.report [--series 1000] [--rows 5000]

Usable means that a new browser tab has opened the file, searched for a series and shown its causes
and effects. It needs Chromium. Exits with 1 if a target is missed.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import cvxdag as cd
from tests.benchmarks.measuring import Targets, timed
from tests.graphs import graph_of, pair_fit
from tests.report.support import find_browser, launched


def large_result(N, links, name="x"):
    """Return a result with a random DAG of any size, which no fit has to find."""
    rng, W, small = np.random.default_rng(0), np.zeros((N, N)), pair_fit(0)
    pairs = rng.choice(np.transpose(np.triu_indices(N, 1)), links, replace=False)
    W[tuple(pairs.T)] = rng.uniform(-0.5, 0.5, links)
    graph = graph_of(W, names=[f"{name}{j}" for j in range(N)])
    return replace(
        small,
        graph=graph,
        history=(),
        certificate=replace(small.certificate, W=W, A=graph.A, _formulation=None),
        _metadata=replace(small._metadata, names=graph.names, scale=np.ones(N)),
    )


def use(browser, path, name):
    page = browser.new_page(offline=True)
    page.goto(path.as_uri())
    page.fill("#search", name)
    page.press("#search", "Enter")
    page.wait_for_selector("#neighbours strong")
    page.close()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--series", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=5000)
    options, targets = parser.parse_args(), Targets()
    if not (executable := find_browser()):
        parser.error("there is no Chromium on the PATH or in CVXDAG_BROWSER")
    N = options.series
    results = {
        "fitted": timed(cd.learn, cd.simulate(N, options.rows, 2).data, 2)[1],
        "dense": large_result(N, min(20 * N, N * (N - 1) // 2)),
    }
    with tempfile.TemporaryDirectory() as folder, launched(executable) as browser:
        for kind, result in results.items():
            path = Path(folder) / f"{kind}.html"
            seconds = timed(cd.report.write_report, result, path)[0]
            print(
                f"{kind}: {N} series and {len(result.links()):,} links, written in {seconds:.1f} s"
            )
            targets.check("  megabytes", path.stat().st_size / 1e6, most=5)
            slowest = max(timed(use, browser, path, result.names[-1])[0] for _ in range(3))
            targets.check("  seconds until usable, the slowest of 3", slowest, most=3)
    return int(targets.missed > 0)


if __name__ == "__main__":
    raise SystemExit(main())
