"""Many small fits through joblib: on threads by default, or wherever `parallel_config` says."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, TypeVar

from cvxdag.backends.run import Run
from cvxdag.core.blas import threads_for
from cvxdag.core.checks import is_whole

Item = TypeVar("Item")
Value = TypeVar("Value")


class _Follower(Run):
    """A run that ends with another one and shows no bar. Elsewhere it keeps only the time left."""

    def __init__(self, leader: Run) -> None:
        vars(self).update(vars(leader))

    def report(self, stage: str, fraction: float, **values: float | None) -> None:
        pass

    def __copy__(self) -> "_Follower":
        return _Follower(self)

    def __reduce__(self) -> tuple[Any, ...]:
        left = None if self.remaining == math.inf else max(self.remaining, 1e-9)
        return Run, (left, self.seed, False)


def check_jobs(n_jobs: object) -> None:
    """Refuse what is not a number of workers."""
    if n_jobs is not None and not (is_whole(n_jobs) and n_jobs != 0):
        raise ValueError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}")


def parallel_map(
    task: Callable[[Item, Run], Value],
    items: Sequence[Item],
    stage: str,
    run: Run,
    n_jobs: int | None,
) -> list[Value]:
    """Return ``task(item, run)`` for each item in order, or for the first few if the run stops."""
    import joblib

    backend, configured = joblib.parallel.get_active_backend()
    if n_jobs is None:
        n_jobs = configured or -1
    # joblib draws from this lazily, so nothing new starts after a stop.
    calls = (
        joblib.delayed(task)(item, _Follower(run))
        for number, item in enumerate(items)
        if number == 0 or not run.stopped
    )
    # The multiprocessing backend hands back its values only when it has them all.
    form = "generator" if backend.supports_return_generator else "list"
    workers = joblib.Parallel(n_jobs, prefer="threads", batch_size=1, return_as=form)
    values = []
    # The workers fill the cores already.
    with nullcontext() if n_jobs == 1 else threads_for(0):
        for value in workers(calls):
            values.append(value)
            run.report(stage, len(values) / len(items))
    return values
