"""Many small fits through joblib: on threads by default, or wherever `parallel_config` says."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, TypeVar

from cvxdag.backends.run import Run
from cvxdag.core.blas import threads_for

Item = TypeVar("Item")
Value = TypeVar("Value")


class _WorkerRun(Run):
    """A run that stops with its parent and shows no bar. Pickled, it keeps only the time left."""

    def __init__(self, parent: Run) -> None:
        vars(self).update(vars(parent))

    def report(self, stage: str, fraction: float, **values: float | None) -> None:
        pass

    def __copy__(self) -> "_WorkerRun":
        return _WorkerRun(self)

    def __reduce__(self) -> tuple[Any, ...]:
        left = None if self.remaining == math.inf else max(self.remaining, 1e-9)
        return Run, (left, self.seed, False)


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
    n_jobs = n_jobs or configured or -1
    # joblib reads this generator lazily, so no new task starts after the run has stopped.
    calls = (
        joblib.delayed(task)(item, _WorkerRun(run))
        for number, item in enumerate(items)
        if number == 0 or not run.stopped
    )
    # The multiprocessing backend hands back its values only when it has them all.
    form = "generator" if backend.supports_return_generator else "list"
    workers = joblib.Parallel(n_jobs, prefer="threads", batch_size=1, return_as=form)
    values = []
    # The workers use all the cores, so BLAS gets one thread.
    with nullcontext() if n_jobs == 1 else threads_for(0):
        for value in workers(calls):
            values.append(value)
            run.report(stage, len(values) / len(items))
    return values
