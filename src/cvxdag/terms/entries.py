"""Naming entries of W and A: by series, by lag, or by a value for each."""

import difflib
import numbers
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from cvxdag.arrays import Floats
from cvxdag.errors import FormulationError

Series = str | int


def series_index(series: Series, names: Sequence[str]) -> int:
    """Return the position of a series given by name or by position."""
    if isinstance(series, numbers.Integral) and not isinstance(series, bool):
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
    if isinstance(lag, bool) or not isinstance(lag, numbers.Integral) or not 0 <= int(lag) <= P:
        raise FormulationError(f"there is no lag {lag!r}: the problem has lags 0 to {P}")
    return int(lag)


def describe_entry(row: int, effect: int, names: Sequence[str]) -> str:
    """Spell an entry of W stacked above A as ``a -> b at lag 1``."""
    lag, cause = divmod(int(row), len(names))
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


def non_negative(values: ArrayLike, name: str) -> None:
    """Check that the strength of a penalty is finite and not negative."""
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise FormulationError(f"{name} must be a number or an array, not {values!r}") from None
    if not (np.isfinite(array) & (array >= 0)).all():
        found = values if array.ndim == 0 else array[~(np.isfinite(array) & (array >= 0))][0]
        raise FormulationError(f"{name} must be finite and 0 or more, not {found}")
