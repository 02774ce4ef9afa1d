"""Convex functions with a proximal map. Each acts on every row of a matrix X (G, n) alone."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from cvxdag.core.arrays import Floats


def decreasing_root(f: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
    """Return where each entry of a falling function meets zero, with ``f(low) ≥ 0 ≥ f(high)``."""
    above, below = f(low), f(high)
    x, enough, side = high, 1e-12 * (above - below), np.zeros(len(low))
    for _ in range(60):
        x = low + (high - low) * np.clip(above / np.maximum(above - below, 1e-300), 0, 1)
        value = f(x)
        if ((np.abs(value) <= enough) | (high - low <= 1e-13 * np.abs(x))).all():
            break
        # The Illinois rule: halve the value at an end that stays twice, so that it moves too.
        rises = value > 0
        above = np.where(rises, value, np.where(side < 0, above / 2, above))
        below = np.where(rises, np.where(side > 0, below / 2, below), value)
        low, high, side = np.where(rises, x, low), np.where(rises, high, x), 2.0 * rises - 1
    return x


class Function(ABC):
    """A convex f. Equal functions compare equal, so that their uses can be stacked."""

    name: ClassVar[str]

    @abstractmethod
    def value(self, X: Floats) -> Floats:
        """Return f (G,) of each row."""

    @abstractmethod
    def prox(self, X: Floats, step: Floats) -> Floats:
        """Minimise ``step·f(Y) + ‖Y − X‖²/2`` in each row, for steps (G, 1) of 0 or more."""

    def reduced(self, X: Floats) -> tuple["Function", Floats, Callable[[Floats], Floats]]:
        """Return a cheaper function and argument with equal values, and the map back to X."""
        return self, X, np.asarray

    def within_domain(self, X: Floats) -> Floats:
        """Return X, with any row at which f has no slope replaced by an ordinary one."""
        return X


@dataclass(frozen=True)
class PiecewiseLinear(Function):
    """``Σ max(low·x, high·x)``, which covers the absolute value and the positive part."""

    name = "absolute value or positive part"
    low: float = -1.0
    high: float = 1.0

    def value(self, X: Floats) -> Floats:
        return np.maximum(self.low * X, self.high * X).sum(axis=1)

    def prox(self, X: Floats, step: Floats) -> Floats:
        return X - np.minimum(np.maximum(X, self.low * step), self.high * step)


@dataclass(frozen=True)
class Square(Function):
    """``x²``."""

    name = "square"

    def value(self, X: Floats) -> Floats:
        return X[:, 0] ** 2

    def prox(self, X: Floats, step: Floats) -> Floats:
        return X / (1 + 2 * step)


@dataclass(frozen=True)
class PositiveSquare(Function):
    """``max(x, 0)²``."""

    name = "square of the positive part"

    def value(self, X: Floats) -> Floats:
        return np.maximum(X[:, 0], 0.0) ** 2

    def prox(self, X: Floats, step: Floats) -> Floats:
        return np.minimum(X, X / (1 + 2 * step))


@dataclass(frozen=True)
class Huber(Function):
    """``x²`` up to `M`, and ``2M|x| − M²`` beyond, as in CVXPY."""

    name = "Huber function"
    M: float

    def value(self, X: Floats) -> Floats:
        clipped = np.clip(X[:, 0], -self.M, self.M)
        return clipped * (2 * X[:, 0] - clipped)

    def prox(self, X: Floats, step: Floats) -> Floats:
        return X - 2 * step * np.clip(X / (1 + 2 * step), -self.M, self.M)


@dataclass(frozen=True)
class Exp(Function):
    """``exp x``."""

    name = "exponential"

    def value(self, X: Floats) -> Floats:
        return np.exp(np.minimum(X[:, 0], 700.0))

    def prox(self, X: Floats, step: Floats) -> Floats:
        return X - special.wrightomega(X + np.log(np.maximum(step, 1e-300)))


@dataclass(frozen=True)
class Logistic(Function):
    """``log(1 + exp x)``."""

    name = "logistic function"

    def value(self, X: Floats) -> Floats:
        return np.maximum(X[:, 0], 0.0) + np.log1p(np.exp(-np.abs(X[:, 0])))

    def prox(self, X: Floats, step: Floats) -> Floats:
        # From the side of the inflection at 0, Newton's method never overshoots.
        Y = np.clip(0.0, X - step, X)
        for _ in range(100):
            slope = 0.5 + 0.5 * np.tanh(Y / 2)
            move = (Y + step * slope - X) / (1 + step * slope * (1 - slope))
            Y -= move
            if np.abs(move).max() < 1e-6:
                break
        return Y


@dataclass(frozen=True)
class NegativeLog(Function):
    """``−log x``, with a large finite value outside its domain."""

    name = "logarithm"

    def value(self, X: Floats) -> Floats:
        return -np.log(np.maximum(X[:, 0], 1e-300))

    def prox(self, X: Floats, step: Floats) -> Floats:
        larger = (np.abs(X) + np.sqrt(X**2 + 4 * step)) / 2
        return np.where(X >= 0, larger, step / np.maximum(larger, 1e-300))


@dataclass(frozen=True)
class Norm2(Function):
    """The Euclidean norm."""

    name = "Euclidean norm"

    def value(self, X: Floats) -> Floats:
        return np.sqrt(np.einsum("gn,gn->g", X, X))

    def prox(self, X: Floats, step: Floats) -> Floats:
        return X * np.maximum(1 - step / np.maximum(self.value(X), 1e-150)[:, None], 0.0)

    def reduced(self, X: Floats) -> tuple[Function, Floats, Callable[[Floats], Floats]]:
        lengths = self.value(X)[:, None]
        return PiecewiseLinear(), lengths, lambda new: X * (new / np.maximum(lengths, 1e-300))


@dataclass(frozen=True)
class Quotient(Function):
    """``‖x‖² / t`` for a row (x, t), with a large finite value outside its domain."""

    name = "sum of squares over a variable"

    def value(self, X: Floats) -> Floats:
        return np.einsum("gn,gn->g", X[:, :-1], X[:, :-1]) / np.maximum(X[:, -1], 1e-150)

    def prox(self, X: Floats, step: Floats) -> Floats:
        # The new t solves (s − t)(s + 2·step)² = step·‖x‖². From above, where the left side is
        # convex and rising, Newton's method never overshoots.
        x, t = X[:, :-1], X[:, -1:]
        pull, least = step * np.einsum("gn,gn->g", x, x)[:, None], np.maximum(t, 0.0)
        s = least + np.minimum(np.cbrt(pull), pull / np.maximum(least + 2 * step, 1e-150) ** 2)
        for _ in range(100):
            wide = s + 2 * step
            move = ((s - t) * wide**2 - pull) / np.maximum(wide * (wide + 2 * (s - t)), 1e-300)
            s, before = np.maximum(s - move, least), s
            if (before - s <= 1e-13 * before).all():
                break
        shrunk = x * np.divide(s, s + 2 * step, out=np.ones_like(s), where=step > 0)
        return np.hstack([shrunk, s])

    def within_domain(self, X: Floats) -> Floats:
        t = np.where(X[:, -1] > 0, X[:, -1], np.linalg.norm(X[:, :-1], axis=1))
        return np.column_stack([X[:, :-1], t])


@dataclass(frozen=True)
class SumLargest(Function):
    """The sum of the k largest entries, or with `absolute` of their magnitudes."""

    name = "maximum"
    k: float = 1.0
    absolute: bool = False

    def value(self, X: Floats) -> Floats:
        X = np.abs(X) if self.absolute else X
        if self.k == 1:
            return X.max(axis=1)
        return -np.sort(-X, axis=1) @ np.clip(self.k - np.arange(X.shape[1]), 0, 1)

    def prox(self, X: Floats, step: Floats) -> Floats:
        # Entries above a level fall toward it by at most one step each, and k steps in all.
        V, step = np.abs(X) if self.absolute else X, np.broadcast_to(step, (len(X), 1))
        level = V.max(axis=1, keepdims=True) - step
        if self.k == 1:
            for _ in range(100):
                over = np.maximum(V - level, 0.0)
                count = np.maximum(np.count_nonzero(over, axis=1, keepdims=True), 1)
                rise = (over.sum(axis=1, keepdims=True) - step) / count
                level = level + rise
                if (rise <= 1e-13 * (step + np.abs(level))).all():
                    break
        else:
            total = min(self.k, X.shape[1]) * step[:, 0]
            level = decreasing_root(
                lambda at: np.clip(V - at[:, None], 0, step).sum(axis=1) - total,
                V.min(axis=1) - step[:, 0],
                V.max(axis=1),
            )[:, None]
        if self.absolute:
            return np.sign(X) * (V - np.clip(V - np.maximum(level, 0.0), 0, step))
        return V - np.clip(V - level, 0, step)


@dataclass(frozen=True)
class Spectral(Function):
    """A function of the singular values of each row, read as a matrix of some `shape`."""

    name = "norm of singular values"
    inner: Function
    shape: tuple[int, ...]

    def _tall(self, X: Floats) -> Floats:
        matrices = X.reshape(-1, *self.shape)
        return matrices if self.shape[0] >= self.shape[1] else matrices.mT

    def value(self, X: Floats) -> Floats:
        M = self._tall(X)
        return self.inner.value(np.sqrt(np.maximum(np.linalg.eigvalsh(M.mT @ M), 0.0)))

    def prox(self, X: Floats, step: Floats) -> Floats:
        inner, values, restore = self.reduced(X)
        return restore(inner.prox(values, step))

    def reduced(self, X: Floats) -> tuple[Function, Floats, Callable[[Floats], Floats]]:
        # Several times quicker than an SVD. It blurs only values under 1e-8 of the largest.
        M = self._tall(X)
        squares, V = np.linalg.eigh(M.mT @ M)
        values = np.sqrt(np.maximum(squares, 0.0))

        def restore(new: Floats) -> Floats:
            Y = M @ ((V * (new / np.maximum(values, 1e-300))[:, None]) @ V.mT)
            return (Y if self.shape[0] >= self.shape[1] else Y.mT).reshape(X.shape)

        return self.inner, values, restore


@dataclass(frozen=True)
class UserFunction(Function):
    """A term's own `ProximalForm`. A row is one of the N targets if it separates, or else all."""

    name = "hand-written proximal form"
    written_value: Callable[[Floats], Floats | float]
    written_prox: Callable[..., Floats]
    N: int
    separable: bool

    def value(self, X: Floats) -> Floats:
        return np.atleast_1d(self.written_value(X.reshape(self.N, -1).T.copy()))

    def prox(self, X: Floats, step: Floats) -> Floats:
        steps = step[:, 0] if self.separable else float(step[0, 0])
        Y = self.written_prox(X.reshape(self.N, -1).T.copy(), steps)
        return np.asarray(Y).T.reshape(X.shape)
