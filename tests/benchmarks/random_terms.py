"""Random DCP terms, each solved by cvxdag and held against plain CVXPY on the raw rows.

python -m tests.benchmarks.random_terms [COUNT] [--seed FIRST] [--processes 2]
"""

import argparse
import multiprocessing
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from tests.benchmarks.measuring import Targets
from tests.random_terms.cases import draw
from tests.random_terms.judge import ADMITTED, RIGHT, UNJUDGED, WRONG, judge


def run(seed):
    start, case = time.process_time(), draw(seed)
    return seed, case.words, *judge(case), time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0, help="the seed of the first case")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--all", action="store_true", help="also print the cases that are right")
    options, tally, total = parser.parse_args(), Counter(), 0.0
    seeds = range(options.seed, options.seed + options.count)
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        for seed, words, verdict, grounds, seconds in pool.map(run, seeds):
            tally[verdict] += 1
            total += seconds
            if verdict != RIGHT or options.all:
                print(f"{seed} ({seconds:.1f} s) {verdict}: {grounds}")
                print(f"    {'; '.join(words)}", flush=True)
    print(*(f"{name}: {tally[name]}" for name in (RIGHT, ADMITTED, WRONG, UNJUDGED)), sep="; ")
    print(f"{total / 60:.1f} minutes of CPU")
    targets = Targets()
    targets.check(WRONG, tally[WRONG], most=0)
    targets.check(f"share {RIGHT}", tally[RIGHT] / options.count, least=0.98)
    sys.exit(bool(targets.missed))


if __name__ == "__main__":
    main()
