"""The lag windows of a dataset, and their Gram matrix."""

from collections.abc import Callable
from copy import copy
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.blas import threads_for
from cvxdag.core.checks import checked_count
from cvxdag.core.findings import Finding, Option, refusal
from cvxdag.core.memory import require_memory
from cvxdag.core.text import counted, listed
from cvxdag.data.blocks import Block, History, overlapping_pieces, window_ends
from cvxdag.data.dataset import Dataset
from cvxdag.data.gaps import explain_lost_windows
from cvxdag.data.limits import MAX_LAGS, MIN_WINDOWS, transposed_hint
from cvxdag.data.moments import Moments, sum_windows
from cvxdag.data.panel import SHORT, Panel
from cvxdag.data.preprocessing.level_bias import without_level_bias
from cvxdag.errors import InputError

# Within this range, sums of many squares neither overflow nor underflow.
_LARGEST, _SMALLEST = 1e145, 1e-145
_EPS = np.finfo(np.float64).eps

Value = TypeVar("Value")


class Design:
    """The complete windows Z = [x_t, x_{t-1}, ..., x_{t-P}] of a dataset.

    Parameters
    ----------
    dataset : Dataset
    lags : int
        P, from 0.
    intercept : bool
        Centre each column of Z, which fits an unpenalised constant.
    standardize : bool
        Divide each series by its standard deviation.

    Attributes
    ----------
    names : tuple of str
    N, P, T, D : int
        Series, lags, complete windows, and N (P + 1).
    mean : (D,) array
        The column means of Z, or zeros without an intercept.
    scale : (N,) array
        The standard deviations of x_t over the windows, or ones.
    gram : (D, D) array
        Zs' Zs / T with Zs = (Z - mean) / tile(scale). Exactly symmetric.
    tail : (P, N) array
        The last P rows of the last segment, unscaled and oldest first; NaN where it has none.
    dropped : int
        The windows lost to missing cells.
    notes : tuple of str
    errors, min_strength
        The options of `learn` that say how the edges of a fit to these windows are pruned.
    carry : pair of (D, K) and (K, D) arrays, or None
        ``Zs @ carry[0] @ carry[1]`` is the part of the windows that past hidden causes predict.
    """

    errors, min_strength = "classical", 0.0
    carry: tuple[Floats, Floats] | None = None
    # `rows` subtracts ``Zs @ a @ b`` for each of these pairs in turn.
    _removed: tuple[tuple[Floats, Floats], ...] = ()
    # The recordings one by one, if each is to have weights of its own.
    _panel: Panel | None = None
    # Whether the levels of short recordings were removed, and a warning if that leaves a bias.
    _short_levels, _level_bias = False, cast(Finding | None, None)
    _resampled = False

    @property
    def has_hidden(self) -> bool:
        """Whether hidden causes were regressed out of the windows."""
        return bool(self._removed)

    @property
    def has_rows(self) -> bool:
        """Whether the windows can be built, and not just their Gram matrix."""
        return hasattr(self, "dataset")

    def __init__(
        self, dataset: Dataset, lags: int, *, intercept: bool = True, standardize: bool = False
    ) -> None:
        if not isinstance(dataset, Dataset):
            raise TypeError(f"Design takes a Dataset, not {type(dataset).__name__}: use read().")
        for option, value in (("intercept", intercept), ("standardize", standardize)):
            if not isinstance(value, bool | np.bool_):
                raise InputError(f"{option} must be True or False, not {value!r}.")
        self.dataset, self.names = dataset, dataset.names
        self.N, self.P = len(self.names), _checked_lags(lags, MAX_LAGS)
        self.D = self.N * (self.P + 1)
        self.intercept, self.standardize = bool(intercept), bool(standardize)

        require_memory(
            8 * self.D**2 + min(8 * self.D**2, 4e9),
            f"A fit of {self.N:,} series with {counted(self.P, 'lag')}",
            "Use fewer series or lags, and check that rows are time steps, not series.",
        )
        with threads_for(self.D):
            moments = sum_windows(dataset.blocks, self.N, self.P)
        _check_rows(moments, dataset)
        _check_values(moments, self.names)
        self.T, self.dropped = moments.count, moments.dropped
        self.mean: Floats = moments.mean() if intercept else np.zeros(self.D)
        self.scale: Floats = np.sqrt(moments.variance()[0]) if standardize else np.ones(self.N)
        self.gram: Floats = moments.into_gram(self.scale, centred=self.intercept)
        self.tail = _tail(moments.end, self.P)
        self.notes = dataset.notes + _notes(moments, dataset)
        # The lags that decide which windows are complete. `truncated` leaves this as it is.
        self._window_lags = self.P
        self._rows: Floats | None = None
        self._memo: dict[Callable[[Design], Any], Any] = {}
        if self.P and (baseline := dataset.restore.baseline) and baseline.levels:
            self._correct_level_bias()

    def _window_places(self) -> tuple[History, Ints]:
        """Return all the rows of the dataset, and those that end the windows."""
        history = History.of(self.dataset.blocks)
        return history, np.flatnonzero(window_ends(history, self._window_lags))

    def _recording_sizes(self) -> Ints:
        """Return the number of windows (K,) in each recording."""
        counts, started = [], 0
        for piece in overlapping_pieces(self.dataset.blocks, self._window_lags):
            fresh = slice(self._window_lags if started else 0, None)
            recording = started + np.cumsum(np.isinf(piece.steps[fresh])) - 1
            counts.append(recording[window_ends(piece, self._window_lags)[fresh]])
            started = recording[-1] + 1
        return np.bincount(np.concatenate(counts), minlength=started)

    def _take_rows(self, rows: Floats) -> None:
        gram = rows.T @ rows
        self.gram, self._memo = (gram + gram.T) / (2 * len(rows)), {}
        self.T, self._rows = len(rows), rows

    def _correct_level_bias(self) -> None:
        sizes = self._recording_sizes()
        if len(sizes := sizes[sizes > 0]) < 2 or sizes.mean() >= SHORT:
            return
        (history, ends), self._short_levels = self._window_places(), True
        rows, finding, warns = without_level_bias(self.rows(), history.step[ends], sizes, self.N)
        if rows is not None:
            self._take_rows(rows)
        if warns:
            self._level_bias = finding
        else:
            self.notes = (*self.notes, finding)

    def _by_recording(self) -> "Design":
        """Return the design in which each recording has its own levels, and its own moments."""
        other, (history, _), P = copy(self), self._window_places(), self.P
        other._rows = other._level_bias = None
        other.notes = tuple(
            note for note in self.notes if getattr(note, "code", "") != "level bias"
        )
        stops = [*history.starts[1:], len(history)]
        tails = np.array(
            [
                _tail(history[max(a, b - P) : b], P)
                for a, b in zip(history.starts, stops, strict=True)
            ]
        )
        rows, names = other.rows(), self.dataset.source.names_of(len(stops))
        other._panel = Panel.of(rows, self._recording_sizes(), tails, names, centred=self.intercept)
        other._panel.refuse_constants(self.names)
        other._take_rows(rows)
        return other

    def remembered(self, measure: "Callable[[Design], Value]") -> Value:
        """Return ``measure(self)``, which is computed only once.

        Parameters
        ----------
        measure : callable
            A function of the design alone.
        """
        if measure not in self._memo:
            self._memo[measure] = measure(self)
        return self._memo[measure]

    @classmethod
    def of_gram(cls, gram: Floats, names: tuple[str, ...], T: int) -> "Design":
        """Return a design that knows only its Gram matrix (D, D), as a saved result does.

        Parameters
        ----------
        gram : (D, D) array
        names : tuple of str
        T : int
            The number of windows behind it.
        """
        design = cls.__new__(cls)
        design.gram, design.names, design.T, design.intercept = gram, names, T, False
        design.N, design.D, design.P = len(names), len(gram), len(gram) // len(names) - 1
        design._memo = {}
        return design

    def rows(self, most: int | None = None) -> Floats:
        """Build Zs, the (T, D) centred and scaled windows, as a new array.

        Parameters
        ----------
        most : int, optional
            Build only this many, from the first on.
        """
        if self._rows is not None:
            return self._rows[:most].copy()
        T = self.T if most is None else min(most, self.T)
        require_memory(
            8 * T * self.D * (1 + self.has_hidden),
            f"Holding all {T:,} windows",
            "Least squares does without them; otherwise use fewer rows, series or lags.",
        )
        Z = np.empty((T, self.P + 1, self.N))
        done = 0
        for piece in overlapping_pieces(self.dataset.blocks, self._window_lags):
            ends = np.flatnonzero(window_ends(piece, self._window_lags))
            ends = ends if self.T == T else ends[: T - done]
            for p in range(self.P + 1 if done + len(ends) <= T else 0):
                Z[done : done + len(ends), p] = piece.values[ends - p]
            done += len(ends)
            if done == T < self.T:
                break
        if done != T:
            raise InputError("The data has changed since it was read. Read it again.")
        Z -= self.mean.reshape(-1, self.N)
        if self.standardize:
            Z /= self.scale
        windows = Z.reshape(T, self.D)
        for readout, slopes in self._removed:
            windows -= windows @ readout @ slopes
        return windows

    def without(self, readout: Floats, doubt: Floats, *, predicts: bool = False) -> "Design":
        """Return the design with K hidden causes regressed out.

        Parameters
        ----------
        readout : (D, K) array
            ``Zs @ readout`` is the causes' expected value, given a window.
        doubt : (K, K) array
            Their covariance, given a window.
        predicts : bool
            Whether the readout uses only the past, so that forecasts can follow it.
        """
        other, cross = copy(self), readout.T @ self.gram
        explained = cross @ readout
        slopes = np.asarray(np.linalg.solve(explained + doubt, cross), np.float64)
        gram = self.gram - cross.T @ slopes
        other.gram, other._memo = (gram + gram.T) / 2, {}
        other.carry = (readout, slopes) if predicts else self.carry
        # Subtracting the full regression from the rows would remove the causes' uncertainty too.
        # These shrunk slopes give rows whose Gram matrix is exactly `other.gram`.
        shares, basis = linalg.eigh(explained, explained + doubt)
        shrunk = (basis / (1 + np.sqrt(np.maximum(1 - shares, 0.0)))) @ basis.T @ cross
        other._removed = (*self._removed, (readout, shrunk))
        if self._rows is not None:
            other._rows = self._rows - self._rows @ readout @ shrunk
        return other

    def stretch(self) -> Ints:
        """Label each of the T rows 0, 1, ... by its unbroken run of consecutive windows.

        Rows that were given to `with_rows` count as one run.
        """
        if self._resampled:
            return np.zeros(self.T, dtype=np.int64)
        starts, open_run = [], False
        for piece in overlapping_pieces(self.dataset.blocks, self._window_lags):
            ends = window_ends(piece, self._window_lags)[self._window_lags :]
            if len(ends):
                follows = np.append(open_run, ends[:-1]) & (piece.steps[self._window_lags :] == 1)
                starts.append(~follows[ends])
                open_run = bool(ends[-1])
        return np.cumsum(np.concatenate(starts), dtype=np.int64) - 1

    def with_rows(self, rows: ArrayLike) -> "Design":
        """Return a design on other windows, given as an (n, D) array in the units of `rows`.

        With an intercept they are centred again, and `mean` moves to match. `scale` is kept.

        Parameters
        ----------
        rows : (n, D) array
        """
        Z = np.array(rows, dtype=np.float64, order="C")
        if Z.ndim != 2 or Z.shape[1] != self.D or not len(Z):
            raise InputError(f"Expected windows of shape (n, {self.D}), not {Z.shape}.")
        if not np.isfinite(Z).all():
            raise InputError("The windows hold missing or infinite values.")
        other = copy(self)
        if self.intercept:
            centre = Z.mean(axis=0)
            Z -= centre
            other.mean = self.mean + centre * np.tile(self.scale, self.P + 1)
        other._take_rows(Z)
        other._resampled = True
        return other

    def truncated(self, lags: int) -> "Design":
        """Return the design with fewer lags on the same windows, so that scores compare.

        Parameters
        ----------
        lags : int
            From 0 to P.
        """
        if self.has_hidden:
            raise InputError("Hidden causes were fitted at these lags: shorten the design first.")
        other = copy(self)
        other._memo = {}
        other.P = _checked_lags(lags, self.P)
        other.D = D = self.N * (other.P + 1)
        other.mean = self.mean[:D].copy()
        other.gram = np.ascontiguousarray(self.gram[:D, :D])
        other.tail = self.tail[self.P - other.P :].copy()
        other._rows = None if self._rows is None else self._rows[:, :D]
        other._panel = self._panel and self._panel.truncated(other.P)
        return other

    def __repr__(self) -> str:
        return f"<Design N={self.N} P={self.P} T={self.T}>"


def _checked_lags(lags: object, most: int) -> int:
    if (count := checked_count("lags", lags, 0)) > most:
        raise InputError(f"lags is {lags}, and the limit is {most}.")
    return count


def _named(names: tuple[str, ...], marked: Mask) -> str:
    columns = [names[j] for j in np.flatnonzero(marked)]
    return f"{'column' if len(columns) == 1 else 'columns'} {listed(columns)}"


def _worst_missing(moments: Moments, names: tuple[str, ...]) -> str:
    worst = [j for j in np.argsort(-moments.missing, kind="stable") if moments.missing[j]]
    shown = [f"{moments.missing[j]:,} in {names[j]!r}" for j in worst[:4]]
    return ", ".join(shown + ["..."] * (len(worst) > 4))


def _check_rows(moments: Moments, dataset: Dataset) -> None:
    names = dataset.names
    if moments.infinite.any():
        raise refusal(
            f"Infinite values in {_named(names, moments.infinite > 0)}. Replace them, or pass ",
            *(Option(missing=["inf", "-inf"]), "."),
        )
    if moments.count >= MIN_WINDOWS:
        return
    hint = transposed_hint(moments.rows, moments.N)
    cost = f" Missing cells ({_worst_missing(moments, names)}) cost "
    raise refusal(
        f"Too few rows: {counted(moments.rows, 'row')} with {counted(moments.P, 'lag')}: that is "
        f"{counted(moments.count, 'complete window')}, and a fit needs at least {MIN_WINDOWS}.",
        f"{cost}{counted(moments.dropped, 'window')}." * bool(moments.dropped),
        explain_lost_windows(dataset, moments.P) if moments.rows else "",
        *(" " * bool(hint), hint),
    )


@np.errstate(all="ignore")
def _check_values(moments: Moments, names: tuple[str, ...]) -> None:
    size = np.maximum(np.abs(moments.low), np.abs(moments.high))
    spread = moments.high - moments.low
    flat = spread <= 4 * _EPS * size
    for marked, fault in (
        (size > _LARGEST, "too large: their squares overflow"),
        (~flat & (spread < _SMALLEST), "too small: their squares underflow"),
    ):
        if marked.any():
            text = f"The values in {_named(names, marked)} are {fault}. Change their unit, or "
            raise refusal(text, "name a code for missing values with ", Option(missing=...), ".")
    # A series that changes only in its first or last rows is constant at some lag.
    flat |= (moments.variance() <= 64 * _EPS * (moments.sums / moments.count) ** 2).any(axis=0)
    if flat.any():
        constant = [names[j] for j in np.flatnonzero(flat)]
        text = f"Constant over the rows used: {_named(names, flat)}. A constant series has no "
        text += "causes or effects to find; leave it out with "
        raise InputError(Finding.of("constant", constant, text, Option(exclude=constant), "."))


def _tail(end: Block, P: int) -> Floats:
    """Return the last run of at most P rows, below as many rows of NaN as it lacks."""
    breaks = np.flatnonzero(end.steps != 1)
    last = end.values[breaks[-1] if len(breaks) else 0 :]
    return np.vstack([np.full((P - len(last), last.shape[1]), np.nan), last])


def _notes(moments: Moments, dataset: Dataset) -> tuple[str, ...]:
    notes = [*moments.notes, transposed_hint(moments.rows, moments.N)]
    if moments.dropped:
        text = (
            f"Dropped {moments.dropped:,} of {moments.dropped + moments.count:,} windows "
            f"for missing cells ({_worst_missing(moments, dataset.names)})."
        )
        many = moments.dropped > moments.count / 4
        advice = explain_lost_windows(dataset, moments.P) if many else ""
        notes.append(Finding.of("dropped", (), text, advice))
    return tuple(filter(None, notes))
