"""How kernels are compiled, cached and spread over the cores."""

import gc
import hashlib
import inspect
import os
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

Item = TypeVar("Item")
Value = TypeVar("Value")

# The `digest` of the functions of each kind of problem, by the class of its arrays.
KIND_DIGESTS: dict[type, str] = {}

# A literal integer would make numba compile one more version of each kernel that it is passed to.
as_int64 = cast(Callable[[Any], int], np.int64)

# Bounds may be infinite, so the flags that assume finite numbers stay off.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}


@cache
def digest(path: Path) -> str:
    """Return a hash of a file, and of all the files of kernels that it imports."""
    source = path.read_bytes()
    names = re.findall(rb"^from cvxdag\.kernels\.(\w+) import", source, re.MULTILINE)
    others = [digest(Path(__file__).with_name(f"{name.decode()}.py")) for name in names]
    return hashlib.sha256(source + "".join(others).encode()).hexdigest()[:8]


class _ForgivingCache:
    """numba's cache of one kernel, whose faults cost a compilation and never the fit."""

    def __init__(self, inner: Any) -> None:
        self.inner = inner

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)

    @staticmethod
    def _key(signature: Any) -> tuple[str, ...]:
        """Return the types as text, so that any process can read the index, and their digests."""
        classes = [getattr(one, "instance_class", object) for one in signature]
        return (*map(str, signature), *(KIND_DIGESTS.get(one, "") for one in classes))

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = self.inner.load_overload(self._key(signature), context)
        except Exception:  # Unpickling a damaged file can raise anything.
            # An empty index lets the next save succeed.
            with suppress(OSError):
                self.inner.flush()
            return None
        # Two processes that save at once can give two versions of a kernel the same file.
        return found if found and self._key(found.signature.args) == self._key(signature) else None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError, EOFError, UnpicklingError):
            self.inner.save_overload(self._key(signature), result)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function on first use, and keep the machine code on disk where that is possible."""
    # numba notices an edit only in a kernel's own file, and kernels call into other files.
    function.__qualname__ += f"_{digest(Path(inspect.getfile(function)))}"
    try:
        compiled = numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:
        # Neither the package's folder nor the user's cache can be written to.
        return numba.njit(**_OPTIONS, **options)(function)
    # numba has no public hook for this. Without the attribute, its own cache stays in use.
    if hasattr(compiled, "_cache"):
        compiled._cache = _ForgivingCache(compiled._cache)
    return compiled


# Only kernels may call these two kinds, which saves building an entry from Python. Each level of
# calls optimises all the code below it again, so a large function with one caller is inlined.
subroutine = partial(kernel, no_cpython_wrapper=True)
inlined = partial(subroutine, inline="always")


class _Announcer(event.Listener):
    """Explain the wait when our kernels compile, and add up how long it takes.

    The garbage collector is paused meanwhile, since its scans of the compiler's many small objects
    would add a tenth to that wait.
    """

    def __init__(self) -> None:
        self.seconds = 0.0
        self.depth = 0
        self.since: float | None = None
        self.collecting = False
        self.waiting: list[Callable[[], None]] = []

    @staticmethod
    def ours(happening: Any) -> bool:
        module = happening.data["dispatcher"].py_func.__module__
        return str(module).startswith("cvxdag.")

    def on_start(self, happening: Any) -> None:
        if not self.ours(happening):
            return
        if self.since is None and sys.stderr:
            print("cvxdag: compiling kernels, which are cached for later runs", file=sys.stderr)
        if self.depth == 0:
            self.since, self.collecting = time.monotonic(), gc.isenabled()
            gc.disable()
        self.depth += 1
        while self.waiting:
            self.waiting.pop()()

    def on_end(self, happening: Any) -> None:
        if self.ours(happening) and self.since is not None:
            self.depth -= 1
            if self.depth == 0:
                self.seconds += time.monotonic() - self.since
                if self.collecting:
                    gc.enable()


_announcer = _Announcer()
event.register("numba:compile", _announcer)


@contextmanager
def when_compiling(sample: Any, action: Callable[[], None]) -> Iterator[None]:
    """Act once if a kernel compiles in this block, and count the whole block as compilation.

    Nothing is done where kernels, such as the `sample`, have no cache on disk.
    """
    before, since = _announcer.seconds, time.monotonic()
    _announcer.waiting = [action] if sample.stats.cache_path else []
    try:
        yield
    finally:
        _announcer.waiting = []
        if _announcer.seconds > before:
            _announcer.seconds = before + time.monotonic() - since


def compile_seconds() -> float:
    """Return the time that this process has spent compiling kernels."""
    return _announcer.seconds


def thread_count() -> int:
    """Return the number of threads to use. joblib lowers it inside its workers."""
    return int(numba.config.NUMBA_NUM_THREADS)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return the threads of a process. A forked child has none of its parent's."""
    return ThreadPoolExecutor(thread_count(), thread_name_prefix="cvxdag")


def in_threads(task: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """Map a task that spends its time in kernels over items, on all cores."""
    items = list(items)
    if len(items) == 1 or thread_count() == 1:
        return [task(item) for item in items]
    pool = _pool(os.getpid())
    if len(items) > thread_count():
        return list(pool.map(task, items))
    # The caller is awake and has the data in its cache, which matters for tasks of milliseconds.
    others = pool.map(task, items[1:])
    return [*map(task, items[:1]), *others]


def over_rows(task: Callable[[int, int], Value], rows: int) -> list[Value]:
    """Call ``task(start, stop)`` on pieces of ``range(rows)``, on all cores if that pays."""
    size = 32 if 64 < rows < 1000 else 64
    return in_threads(lambda start: task(start, min(start + size, rows)), range(0, rows, size))
