"""How long proofs and general formulations take: P = 2, T = 5000, 2N edges, three draws each.

python -m tests.benchmarks.conic [--only TEXT] [--draws 3] [--plain]
"""

import argparse
import functools
import statistics
from dataclasses import dataclass

import cvxdag as cd
from tests.backends.convex.support import nuclear
from tests.benchmarks.measuring import timed
from tests.oracle import sample


@dataclass(frozen=True)
class Case:
    """`target` is in seconds. A proof is cut off there, and the multipliers have no limit."""

    formulation: str
    N: int
    proof: bool
    target: float | None

    def __str__(self):
        return f"{self.formulation} N={self.N} {'proved' if self.proof else 'feasible'}"


MAKERS = {"paper": cd.Problem, "nuclear": functools.partial(nuclear, cap=1.0)}
CASES = [
    Case("paper", 8, True, 20),
    Case("paper", 10, True, 180),
    Case("paper", 14, True, None),
    Case("nuclear", 6, True, 60),
    Case("nuclear", 30, False, 60),
]


def measure(case, seed, conic):
    """Return the seconds from the data to the result, and whether it is what the case asks for."""
    X = sample("long", case.N, seed, lags=2)
    how = (conic, case.target or 180) if case.proof else ("multipliers",)
    seconds, result = timed(lambda: MAKERS[case.formulation](X, 2).solve(*how))
    return seconds, result.status == "optimal" if case.proof else result.certificate.feasible


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the cases whose line holds this text")
    parser.add_argument("--draws", type=int, default=3)
    parser.add_argument("--plain", action="store_true", help="branch without the lifted bound")
    options = parser.parse_args()
    conic = cd.Conic(lifted=False if options.plain else None)
    measure(Case("nuclear", 3, True, None), 0, conic)  # imports and compiles
    for case in (case for case in CASES if options.only in str(case)):
        seconds, done = zip(*(measure(case, s, conic) for s in range(options.draws)), strict=True)
        met = all(done) and max(seconds) <= (case.target or 0)
        verdict = f"  target {case.target} s: {'met' if met else 'MISSED'}" if case.target else ""
        print(
            f"{case!s:22} {sum(done)} of {len(done)}  median {statistics.median(seconds):.1f} s"
            f"  worst {max(seconds):.1f} s{verdict}",
            flush=True,
        )


if __name__ == "__main__":
    main()
