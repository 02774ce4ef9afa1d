"""Compiling on two cores, the first time that a backend is used.

numba compiles one function at a time in a process. So this process takes the longest chain of
kernels that call each other, and a second one puts the rest into the cache on disk. If that fails,
they are compiled here when they are first called.
"""

import os
import subprocess
import sys
from contextlib import suppress
from functools import cache
from typing import Any

from numba import boolean, float32, float64, int8, int64, types

from cvxdag.kernels import arrange, eliminate, kinds, lasso, reorder, subset_step, sweep
from cvxdag.kernels.compiler import thread_count, when_compiling

_X, _F, _F2, _F3, _S2 = float64, float64[::1], float64[:, ::1], float64[:, :, ::1], float32[:, ::1]
_K, _I, _I2, _B = int64, int64[::1], int64[:, ::1], boolean[::1]
_ARRAYS = types.NamedTuple(
    [_F2, _F, _F, _F, _F2, _F2, _F2, _F2, _F2, boolean, _X, _X], lasso.GramLasso
)
_SETS = types.NamedTuple([_I, _I2, _F2, _F3, _F2, _F, _F, _I, _I2, _S2], sweep.WorkingSets)
_STATE = types.NamedTuple([_I, _F2, _F2, _F, _F, _B, _B], reorder.OrderState)
_REST = types.NamedTuple([_F, _F2, _F, _X, _X, _K, _X, _X, _X, _I, _F], subset_step.Rest)
_LAYER = types.NamedTuple([_I, _F, _F, _I, int8[::1]], subset_step.Layer)
_MEMORY = types.NamedTuple([_I2, _F, _F2, _F2, _F, boolean], subset_step.ScoreCache)

# Each kernel, with the types of its arguments. A test holds them to those of real calls.
KERNELS: dict[str, tuple[Any, ...]] = {
    "refresh": (sweep.refresh, _ARRAYS, _SETS, _K, _K, _F2, _S2, _X, _X),
    "sweep": (sweep.sweep, _ARRAYS, _SETS, _K, _S2, _S2, _X, _X, _X, _K, _X, _X),
    "arrange": (arrange.arrange, _F2),
    "eliminate": (eliminate.eliminate, _F2, _K, _K, _I, _I, _F, _F, _F, _X, _F),
    "columns": (kinds.solve_targets, _ARRAYS, _K, _K, boolean[:, ::1], _F2, _F2, _F2),
    "descend": (reorder.descend, _ARRAYS, _STATE, _I, _X, _X, _K),
    "bound": (lasso.dual_bound, _ARRAYS, _K, _B, _F, _F, _X),
    "evaluate": (subset_step.evaluate, _ARRAYS, _REST, _LAYER, _LAYER, _K, _K, _X, _MEMORY),
}


def build(*names: str) -> None:
    """Compile some of the `KERNELS`, or load them from the cache."""
    for name in names:
        function, *arguments = KERNELS[name]
        function.compile(tuple(arguments))


@cache
def prepare(*, search: bool, proof: bool = False) -> None:
    """Have the kernels of the multipliers ready, with those of a `search` or a `proof`."""
    own = ["evaluate" if proof else "columns", *["descend"] * search]
    others = ["refresh", "sweep", "arrange", "eliminate"]
    if proof:
        others = ["bound", *others, "columns"]
    helpers: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        # In a frozen application, the executable is that application and not Python.
        if thread_count() > 1 and sys.executable and not getattr(sys, "frozen", False):
            with suppress(OSError):
                helpers.append(_second_process(others))

    try:
        with when_compiling(KERNELS[own[0]][0], start):
            build(*own)
            for helper in helpers:
                helper.wait()
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()


def _second_process(names: list[str]) -> "subprocess.Popen[bytes]":
    code = f"from {__name__} import build; build(*{names!r})"
    quiet: dict[str, Any] = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
    # It must import the very files that this process did, and nothing from the working folder.
    paths = {"PYTHONPATH": os.pathsep.join(os.path.abspath(path) for path in sys.path)}
    return subprocess.Popen([sys.executable, "-P", "-c", code], env=os.environ | paths, **quiet)
