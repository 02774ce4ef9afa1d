"""Limiting BLAS to one thread for small matrices.

NumPy and SciPy each bring a pool of threads that spin after every product. On small matrices the
two pools and our own threads then fight over the cores, which doubles the time of a fit.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    # threadpoolctl finds only loaded libraries, so SciPy's BLAS is loaded first.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()


class _Limit:
    """The thread limit is global, so its users are counted, and the last to finish lifts it."""

    lock = threading.Lock()
    users = 0
    undo = ExitStack()


@contextmanager
def threads_for(size: int) -> Iterator[None]:
    """Use one thread inside this block if the matrices have at most 1000 columns."""
    if size > 1000:
        yield
        return
    with _Limit.lock:
        if _Limit.users == 0:
            _Limit.undo.enter_context(_controller().limit(limits=1, user_api="blas"))
        _Limit.users += 1
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.users -= 1
            if _Limit.users == 0:
                _Limit.undo.close()
