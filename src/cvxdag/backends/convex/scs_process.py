"""Running SCS in a process of its own, because it takes Ctrl-C for itself and may then drop it."""

import atexit
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import cvxpy as cp
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS, dims_to_solver_dict

from cvxdag.backends.convex.solver_calls import on_thread
from cvxdag.backends.run import Run

_SERVER = """
import os, pickle, scs, sys
replies = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
while True:
    arrays, cones, options = pickle.load(sys.stdin.buffer)
    try:
        reply = scs.solve(arrays, cones, **options)
    except Exception as error:
        reply = error
    pickle.dump(reply, replies)
    replies.flush()
"""


@cache
def _idle(process: int) -> "list[subprocess.Popen[bytes]]":
    """Return the servers that wait for work. A forked child has none of its parent's."""
    return []


def _close(server: "subprocess.Popen[bytes]") -> None:
    with suppress(OSError), server:
        server.kill()


@atexit.register
def _close_idle() -> None:
    for server in _idle(os.getpid()):
        _close(server)


@contextmanager
def _server() -> "Iterator[subprocess.Popen[bytes]]":
    try:
        server = _idle(os.getpid()).pop()
    except IndexError:
        server = subprocess.Popen(
            [sys.executable, "-P", "-c", _SERVER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        )
    try:
        yield server
    except BaseException:
        _close(server)
        raise
    _idle(os.getpid()).append(server)


def solve_by_scs(
    data: Mapping[str, Any], options: Mapping[str, Any], start: Mapping[str, Any], run: Run | None
) -> dict[str, Any]:
    """Return SCS's reply to CVXPY's `data`, from the `start` in an earlier reply, if any."""
    arrays = {name: data[name] for name in "AbcP" if name in data}
    arrays |= {name: start[name] for name in "xys" if name in start}
    settings = {"verbose": False, **SCS.parse_solver_options(dict(options))}
    request = arrays, dims_to_solver_dict(data["dims"]), settings
    # In a frozen application, the executable is that application and not Python.
    if not sys.executable or getattr(sys, "frozen", False):
        import scs

        return dict(scs.solve(*request[:2], **settings))

    def exchange() -> Any:
        assert server.stdin is not None and server.stdout is not None
        pickle.dump(request, server.stdin)
        server.stdin.flush()
        return pickle.load(server.stdout)

    def heed_ctrl_c() -> None:
        if run is not None and run.stopped == "interrupt":
            server.kill()

    try:
        with _server() as server:
            reply = on_thread(exchange, heed_ctrl_c)
    except (OSError, EOFError, pickle.UnpicklingError) as error:
        raise cp.SolverError("the process of SCS ended") from error
    if isinstance(reply, Exception):
        raise reply
    return dict(reply)
