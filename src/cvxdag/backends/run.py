"""The running state of one solve: its clock, its seed, Ctrl-C and the progress bar."""

import copy
import math
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from numbers import Real
from types import FrameType
from typing import Any, ClassVar, Self

from cvxdag.core.checks import checked_count
from cvxdag.errors import FitWarning
from cvxdag.kernels.compiler import compile_seconds

# The `stopped` of an answer, or of its refit, that no method could show to be at its minimum.
NOT_CONVERGED, REFIT_NOT_CONVERGED = "solver failure", "refit failure"
_QUIET_SECONDS = 2.0
_refit: "ContextVar[Run | None]" = ContextVar("refit", default=None)


@dataclass
class _Shared:
    """What a run has in common with the parts made from it."""

    interrupted: bool = False
    ended: str | None = None
    bar: Any = None
    lock: ClassVar[threading.Lock] = threading.Lock()


def _now() -> float:
    # Compiling happens once for an installation, and must not use up a user's time limit.
    return time.monotonic() - compile_seconds()


class Run:
    """What a backend may ask while it works: must I stop, and who wants to hear of progress?

    Inside ``with run:`` the first Ctrl-C only sets `stopped`, so that the backend can hand back
    its best DAG. The second one raises `KeyboardInterrupt` as usual.

    Parameters
    ----------
    time_limit : float, optional
        Seconds from now.
    seed : int
        The seed of every random choice.
    progress : bool, optional
        Show a bar on standard error. By default, only for a long run at a terminal.
    """

    def __init__(
        self, time_limit: float | None = None, seed: int = 0, progress: bool | None = None
    ) -> None:
        if time_limit is not None and not (isinstance(time_limit, Real) and time_limit > 0):
            raise ValueError(f"time_limit must be a positive number of seconds, not {time_limit!r}")
        self.seed = checked_count("seed", seed, 0)
        self._start = _now()
        self.time_limit = math.inf if time_limit is None else float(time_limit)
        self._deadline = self._start + self.time_limit
        self._progress = progress
        self._shared = _Shared()
        self._owns_signal = False
        self._unconverged = False

    @property
    def elapsed(self) -> float:
        """Seconds since the run began."""
        return _now() - self._start

    @property
    def remaining(self) -> float:
        """Seconds left: infinite without a time limit, and 0 after Ctrl-C."""
        return 0.0 if self._shared.interrupted else max(self._deadline - _now(), 0.0)

    @property
    def stopped(self) -> str | None:
        """Why work must end now, ``"interrupt"`` or ``"time limit"``, or None to go on."""
        if self._shared.interrupted:
            return "interrupt"
        return "time limit" if _now() >= self._deadline else self._shared.ended

    def part(self, seconds: float) -> "Run":
        """Return a run for one stage, which ends after `seconds` or with this one.

        Parameters
        ----------
        seconds : float
        """
        part = copy.copy(self)
        part._deadline = min(self._deadline, _now() + seconds)
        part.time_limit = min(self.time_limit, seconds)
        part._owns_signal = False
        return part

    @contextmanager
    def _refitting(self, reserve: float = 0.0) -> Iterator["Run"]:
        """Give the refit what is left of the time but a `reserve`, and a little more."""
        grace = 0.5 + min(0.05 * self.time_limit, 5.0)
        seconds = grace if self._shared.interrupted else self.remaining + grace - reserve
        seconds = max(seconds, 1e-3)
        token = _refit.set(late := Run(None if math.isinf(seconds) else seconds, self.seed, False))
        try:
            yield late
        finally:
            _refit.reset(token)
            late._shared.ended = REFIT_NOT_CONVERGED if late._unconverged else None

    def report(
        self,
        stage: str,
        fraction: float,
        *,
        objective: float | None = None,
        lower_bound: float | None = None,
    ) -> None:
        """Say how far a stage is, from 0 to 1. With both values given, the gap is shown.

        Parameters
        ----------
        stage : str
            A word for the bar.
        fraction : float
        objective, lower_bound : float, optional
            The best of each so far.
        """
        wanted = self._progress
        if wanted is None:
            wanted = self.elapsed > _QUIET_SECONDS and bool(sys.stderr and sys.stderr.isatty())
        if wanted:
            with self._shared.lock:
                self._draw(stage, fraction, objective, lower_bound)

    def _draw(
        self, stage: str, fraction: float, objective: float | None, lower_bound: float | None
    ) -> None:
        if self._shared.bar is None:
            from tqdm import tqdm

            layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            self._shared.bar = tqdm(total=1.0, bar_format=layout, leave=False, miniters=0)
        bar = self._shared.bar
        text = "" if objective is None else f"objective {objective:.6g}"
        if objective and lower_bound is not None and math.isfinite(objective - lower_bound):
            text += f", gap {max(objective - lower_bound, 0.0) / abs(objective):.3%}"
        fresh = bar.desc != stage
        bar.set_postfix_str(text, refresh=False)
        bar.n = min(max(fraction, 0.0), 1.0)
        bar.set_description_str(stage, refresh=fresh)
        bar.update(0)

    def _interrupt(self, number: int, frame: FrameType | None) -> None:
        if self._shared.interrupted:
            raise KeyboardInterrupt
        self._shared.interrupted = True

    def __enter__(self) -> Self:
        # A handler that the application installed is its own business.
        self._owns_signal = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if self._owns_signal:
            signal.signal(signal.SIGINT, self._interrupt)
        return self

    def __exit__(self, *error: object) -> None:
        if self._owns_signal:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._shared.bar is not None:
            self._shared.bar.close()
            self._shared.bar = None


def refit_run() -> Run | None:
    """Return the run that limits the refit of a solve, or None for a refit on its own."""
    return _refit.get()


def report_refit(converged: bool) -> None:
    """Record how the latest refit ended. One on its own has no result to tell, so it warns."""
    if (run := _refit.get()) is not None:
        run._unconverged = not converged
    elif not converged:
        text = "the refit did not converge, so the graph's weights may be inaccurate"
        warnings.warn(text, FitWarning, stacklevel=2)
