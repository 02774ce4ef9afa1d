"""Proofs on 12,000 seeded, ill-conditioned problems, against an oracle on the raw rows."""

from collections import Counter
from functools import partial

from tests.benchmarks.measuring import main
from tests.sweep.counting import counting_trial
from tests.sweep.trial import trial


def sweep(count, attempt, targets, seed):
    statuses, faults = Counter(), Counter()
    for number in range(seed, seed + count):
        try:
            status, failures = attempt(number)
        except Exception as error:
            status, failures = "crash", [f"crash: {error!r}"]
        statuses[status] += 1
        faults.update(failures)
        if failures:
            print(f"seed {number}: {', '.join(failures)}", flush=True)
        if (number - seed + 1) % 500 == 0 or number == seed + count - 1:
            print(f"{statuses.total()} problems: {dict(statuses)}", flush=True)
    targets.check("false claims and crashes", faults.total(), most=0)


if __name__ == "__main__":
    parts = {
        "subsets": partial(sweep, 9500, trial),
        "conic": partial(sweep, 500, partial(trial, general=True)),
        "counting": partial(sweep, 2000, counting_trial),
    }
    main(__doc__, parts)
