"""Keeping a call to a solver interruptible, and telling bad options from a hard problem."""

import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any, TypeVar

import cvxpy as cp

from cvxdag.errors import BackendError

Value = TypeVar("Value")

# A problem with fewer nonzeros is solved too quickly for Ctrl-C to matter.
_QUICK_NONZEROS = 5000


def interruptibly(call: Callable[[], Value], solver: str, data: Mapping[str, Any]) -> Value:
    """Return ``call()``, which solves `data`, while Python stays able to act on Ctrl-C.

    Clarabel never looks at signals, but lets other threads run. So it works on a thread that
    does not hold up the exit, and the main thread waits.
    """
    main = threading.current_thread() is threading.main_thread()
    if solver != "CLARABEL" or not main or data["A"].nnz < _QUICK_NONZEROS:
        return call()
    return on_thread(call)


def on_thread(call: Callable[[], Value], meanwhile: Callable[[], object] = bool) -> Value:
    """Return ``call()``, made on another thread, while this one calls `meanwhile` now and then."""
    answer: Future[Value] = Future()

    def work() -> None:
        try:
            answer.set_result(call())
        except BaseException as error:  # A panic in Rust is no Exception.
            answer.set_exception(error)

    thread = threading.Thread(target=work, name="cvxdag-solver", daemon=True)
    thread.start()
    while thread.is_alive():
        # On Windows, Ctrl-C cannot interrupt a wait that has no timeout.
        thread.join(0.1)
        meanwhile()
    return answer.result()


def check_options(solver: str, options: Mapping[str, Any]) -> None:
    """Refuse options with which a solver cannot even start on a trivial problem.

    Solvers raise the same errors for bad options as for numerical trouble, so call this after one.
    """
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= 1])
    data, chain, _ = problem.get_problem_data(solver, solver_opts={})
    try:
        chain.solve_via_data(problem, data, False, False, dict(options))
    except (cp.SolverError, ArithmeticError, ValueError) as error:
        raise BackendError(f"{solver} refused its options {dict(options)}: {error}") from None
