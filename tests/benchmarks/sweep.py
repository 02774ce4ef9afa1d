"""Proofs on 10,000 seeded, ill-conditioned problems, against an oracle on the raw rows."""

from collections import Counter
from functools import partial

from tests.benchmarks.measuring import main
from tests.sweep.trial import trial


def sweep(count, general, targets, seed):
    statuses, faults = Counter(), Counter()
    for number in range(seed, seed + count):
        try:
            status, failures = trial(number, general)
        except Exception as error:
            status, failures = "crash", [f"crash: {error!r}"]
        statuses[status] += 1
        faults.update(failures)
        if failures:
            print(f"trial({number}, {general}): {', '.join(failures)}", flush=True)
        if (number - seed + 1) % 500 == 0 or number == seed + count - 1:
            print(f"{statuses.total()} problems: {dict(statuses)}", flush=True)
    targets.check("false claims and crashes", faults.total(), most=0)


if __name__ == "__main__":
    parts = {"subsets": partial(sweep, 9500, False), "conic": partial(sweep, 500, True)}
    main(__doc__, parts)
