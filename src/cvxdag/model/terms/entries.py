"""Naming entries of W and A: by series, by lag, or by a value for each."""

import difflib
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.checks import is_whole
from cvxdag.core.dag import series_and_lag
from cvxdag.data import Design
from cvxdag.errors import FormulationError
from cvxdag.model.terms.parameters import present_value

Series = str | int
Several = Series | Iterable[Series] | None
Lags = int | Iterable[int] | Literal["lags"] | None


def series_index(series: Series, names: Sequence[str]) -> int:
    """Return the position of a series given by name or by position."""
    if is_whole(series):
        position = int(series)
        if not 0 <= position < len(names):
            raise FormulationError(f"there is no series {position}: there are {len(names)}, from 0")
        return position
    if series not in names:
        close = difflib.get_close_matches(str(series), names, n=3) or list(names[:8])
        raise FormulationError(f"no series is named {series!r}; some names: {', '.join(close)}")
    return names.index(series)


def lag_number(lag: int, P: int) -> int:
    """Check that a lag exists."""
    if not is_whole(lag) or not 0 <= lag <= P:
        raise FormulationError(f"there is no lag {lag!r}: the problem has lags 0 to {P}")
    return int(lag)


def as_list(values: Any) -> Any:
    """Copy a collection into a list, so that an iterator can be read again and pickled."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        return values
    return np.asarray(values).tolist() if isinstance(values, np.ndarray) else list(values)


def series_mask(series: Several, names: Sequence[str]) -> Mask:
    """Mark (N,) one series, each of a list, or for None all of them."""
    listed = as_list(range(len(names)) if series is None else series)
    listed = listed if isinstance(listed, list) else [listed]
    if not listed:
        raise FormulationError("it names no series")
    mask = np.zeros(len(names), dtype=bool)
    mask[[series_index(one, names) for one in listed]] = True
    return mask


def lag_mask(lag: Lags, P: int) -> Mask:
    """Mark (P + 1,) one lag, each of a list, all from 1 for ``"lags"``, or all for None."""
    if lag is None or (isinstance(lag, str) and lag == "lags"):
        return np.arange(P + 1) >= (lag is not None)
    listed = as_list(lag)
    listed = listed if isinstance(listed, list) else [listed]
    if not listed:
        raise FormulationError("it names no lag")
    return np.isin(np.arange(P + 1), [lag_number(one, P) for one in listed])


def at_lags(pairs: Mask, lag: Lags, P: int) -> Mask:
    """Mark the entries (D, N) of the pairs (N, N) at some lags."""
    return (lag_mask(lag, P)[:, None, None] & pairs).reshape(-1, len(pairs))


def chosen_entries(cause: Several, effect: Several, lag: Lags, design: Design) -> Mask:
    """Mark the entries (D, N) from any of some causes to any of some effects, at some lags."""
    pairs = np.outer(series_mask(cause, design.names), series_mask(effect, design.names))
    return at_lags(pairs, lag, design.P)


def spreads(design: Design) -> Floats:
    """Return the root mean square (D,) of each regressor, the same for all lags of a series."""
    return np.tile(np.sqrt(np.diag(design.gram)[: design.N]), design.P + 1)


def by_name(values: Any, names: Sequence[str]) -> Floats:
    """Return values as an array, with a labelled DataFrame put in the order of the series."""
    if isinstance(values, list | tuple):
        values = [by_name(part, names) if hasattr(part, "columns") else part for part in values]
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise FormulationError(f"expected a number or an array, not {values!r}") from None
    for axis, labels in enumerate(values.axes if hasattr(values, "columns") else []):
        written = [str(label) for label in labels]
        if sorted(written) == sorted(names):
            array = array.take([written.index(name) for name in names], axis=axis)
        elif list(labels) != list(range(len(labels))):
            raise FormulationError(
                f"a DataFrame's labels must be the names of the series, not {written[:8]}"
            )
    return array


def entry_table(w: ArrayLike, a: ArrayLike, design: Design) -> Floats:
    """Return `per_entry` for a design, with DataFrames read by their labels."""
    return per_entry(by_name(w, design.names), by_name(a, design.names), design.N, design.P)


def describe_entry(row: int, effect: int, names: Sequence[str]) -> str:
    """Spell an entry of W stacked above A as ``a -> b at lag 1``."""
    cause, lag = series_and_lag(int(row), len(names))
    return f"{names[cause]} -> {names[effect]} at lag {lag}"


def per_entry(w: ArrayLike, a: ArrayLike, N: int, P: int) -> Floats:
    """Stack values for W and for A into one (D, 1) or (D, N) array.

    `w` is a number or (N, N). `a` is a number, one for each lag (P,), (N, N) for all lags alike,
    (N·P, N) or (P, N, N).
    """
    top, rest = np.asarray(w, dtype=np.float64), np.asarray(a, dtype=np.float64)
    if top.shape not in [(), (N, N)]:
        raise FormulationError(f"the values for W must be one number or {(N, N)}, not {top.shape}")
    if rest.shape == (P,):
        rest = rest[:, None, None]
    elif rest.shape == (N * P, N):
        rest = rest.reshape(P, N, N)
    elif rest.shape not in [(), (N, N), (P, N, N)]:
        raise FormulationError(
            f"the values for A must be one number, one for each of the {P} lags, {(N, N)}, "
            f"{(N * P, N)} or {(P, N, N)}, not {rest.shape}"
        )
    table = np.empty((P + 1, N, N if top.ndim or rest.shape[-2:] == (N, N) else 1))
    table[0], table[1:] = top, rest
    return table.reshape(N * (P + 1), -1)


def check_non_negative(values: ArrayLike, name: str) -> None:
    """Check that the strength of a penalty is finite and not negative."""
    values = present_value(values)
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise FormulationError(f"{name} must be a number or an array, not {values!r}") from None
    if not (np.isfinite(array) & (array >= 0)).all():
        found = values if array.ndim == 0 else array[~(np.isfinite(array) & (array >= 0))][0]
        raise FormulationError(f"{name} must be finite and 0 or more, not {found}")


def check_positive(value: float, name: str) -> None:
    """Check that a setting is one finite number above zero."""
    value = present_value(value)
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and 0 < value < np.inf):
        raise FormulationError(f"{name} must be a positive number, not {value!r}")
