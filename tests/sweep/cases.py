"""Seeded problems that are hard on arithmetic: short, collinear, trending and badly scaled."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import cvxdag as cd

SHAPES = ("plain", "level", "trend", "walk", "collinear", "copy", "deterministic", "scales")
QUADRATIC = ("least squares", "weighted", "row weights", "likelihood")


@dataclass
class Case:
    """A problem, and the plain facts from which the oracle states it again."""

    X: np.ndarray
    lags: int
    intercept: bool
    shapes: tuple
    score: str
    series_weights: np.ndarray
    row_weights: np.ndarray
    l1: np.ndarray
    ridge: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    terms: list
    prior: np.ndarray
    written: tuple
    cap: float | None = None
    floor: float | None = None
    delta: float = 1.0

    def _written_score(self, m):
        roots = np.sqrt(np.outer(self.row_weights, self.series_weights))
        residual = m.residual if self.score == "least squares" else cp.multiply(roots, m.residual)
        return cp.sum_squares(residual) / (2 * m.T)

    def _written_l1(self, m):
        return cp.sum(cp.multiply(self.l1, cp.abs(m.scaled)))

    def _written_ridge(self, m):
        away = m.scaled - self.prior if self.prior.any() else m.scaled
        return cp.sum_squares(cp.multiply(np.sqrt(self.ridge / 2), away))

    def _written_bounds(self, m):
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        sides = [m.B[low] >= self.lower[low]] if low.any() else []
        return sides + ([m.B[high] <= self.upper[high]] if high.any() else [])

    def problem(self):
        N = self.X.shape[1]
        score = {
            "least squares": cd.LeastSquares,
            "weighted": lambda: cd.WeightedLeastSquares(self.series_weights),
            "row weights": lambda: cd.WeightedLeastSquares(rows=self.row_weights),
            "likelihood": cd.GaussianLikelihood,
            "huber": lambda: cd.Huber(self.delta),
            "absolute": cd.AbsoluteDeviations,
        }[self.score]()
        l1 = cd.L1(self.l1[:N], self.l1[N:] if self.lags else 0.0)
        ridge = cd.Ridge(self.ridge[:N], self.ridge[N:] if self.lags else 0.0)
        objective = cd.Score(self._written_score) if "score" in self.written else score
        objective += cd.Penalty(self._written_l1) if "l1" in self.written else l1
        if self.ridge.any():
            objective += cd.Penalty(self._written_ridge) if "ridge" in self.written else ridge
        terms = [cd.Constraint(self._written_bounds)] if "bounds" in self.written else self.terms
        if self.cap:
            terms = [*terms, cd.MaxIncoming(self.cap)]
        if self.floor:
            terms = [*terms, cd.Constraint(lambda m: cp.sum(m.B[:, 0]) >= self.floor)]
        return cd.Problem(
            self.X, self.lags, objective=objective, constraints=terms, intercept=self.intercept
        )


def _series(rng, T, N, shapes):
    """Return the rows, and the unit (N,) of each series' noise."""
    W = np.triu(rng.uniform(-0.4, 0.9, (N, N)) * (rng.random((N, N)) < 0.6), 1)
    X, unit = rng.standard_normal((T, N)) * rng.uniform(0.5, 2, N), np.ones(N)
    X[1:] += 0.5 * X[:-1, ::-1]
    X = (X @ np.linalg.inv(np.eye(N) - W))[:, rng.permutation(N)]
    steps, far = np.arange(T)[:, None], 10 ** rng.uniform(1, 6)
    if "walk" in shapes:
        X = np.cumsum(X + rng.uniform(0.5, 1.5, N) * far / T, axis=0)
    if "trend" in shapes:
        X = X + far * rng.uniform(-1, 1, N) * steps / T
    if "level" in shapes:
        X = X + far * rng.uniform(0.5, 1.5, N)
    if "deterministic" in shapes:
        X[:, 0] += far * np.sin(0.3 * steps[:, 0])
    if "collinear" in shapes:
        X[:, -1] = X[:, :-1].sum(axis=1) + rng.standard_normal(T) / far
    if "copy" in shapes:
        X[:, -1] = 2 * X[:, 0]
    if "scales" in shapes:
        unit = 10 ** rng.uniform(-3, 3, N)
        unit[rng.permutation(N)[:2]] = 1e-3, 1e3
    return X * unit, unit


def _knowledge(rng, N, D, unit):
    """Return constraints on single weights that some DAG meets, and their bounds (D, N)."""
    lower, upper, terms = np.full((D, N), -np.inf), np.full((D, N), np.inf), []
    if rng.random() < 0.6:
        lower[:] = 0.0
        terms.append(cd.NonNegative())
    kind, size = rng.integers(10), 0.3 * unit[1] / unit[0]
    if kind == 0:
        terms.append(cd.Require(0, 1, least=size))
        lower[0, 1] = size
    elif kind == 1:
        terms.append(cd.Forbid(0, 1))
        lower[0::N, 1] = upper[0::N, 1] = 0.0
    elif kind == 2:
        terms.append(cd.Bounds(-0.5, 0.5))
        lower, upper = np.maximum(lower, -0.5), np.minimum(upper, 0.5)
    elif kind == 3:
        terms.append(cd.Tiers([1], [0]))
        lower[0::N, 1] = upper[0::N, 1] = 0.0
    return terms, lower, upper


def _written(rng, score, lower, upper):
    """Return the terms that are stated as lambdas. A third of the cases may have some."""
    able = ["l1", "ridge"]
    if score in ("least squares", "weighted", "row weights"):
        able.append("score")
    if score != "likelihood" and np.isfinite([lower, upper]).any():
        able.append("bounds")
    return tuple(name for name in able if rng.random() < 0.6) if rng.random() < 1 / 3 else ()


def draw(seed, general=False):
    """Return a case. A `general` one is small, and is for the conic backend."""
    rng = np.random.default_rng([seed, general])
    N, lags = int(rng.integers(2, 4 if general else 5)), int(rng.integers(2 if general else 3))
    T, D = round(5 * (12 if general else 1000) ** rng.random()), N * (lags + 1)
    shapes = tuple(rng.choice(SHAPES, rng.integers(1, 3), replace=False).tolist())
    X, unit = _series(rng, T + lags, N, shapes)
    score = str(rng.choice(QUADRATIC, p=[0.45, 0.1, 0.1, 0.35]))
    if general and rng.random() < 0.6:
        score = str(rng.choice(["huber", "absolute", "least squares"]))
    strength = rng.choice([0.0, 1e-8, 1e-3, 0.03, 0.03, 0.3, 1e3, 1e9], 2)
    strength = strength if rng.random() < 0.25 else strength[[0, 0]]
    # Half of the penalties follow the units of the series.
    causes = np.tile(unit, lags + 1)[:, None] ** rng.integers(2) * np.ones(N)
    l1 = np.repeat(strength, [N, D - N])[:, None] * causes
    ridge = causes**2 * rng.choice([0, 0, 0, 0, 0.1])
    terms, lower, upper = _knowledge(rng, N, D, unit)
    cap = floor = None
    if general and score != "likelihood":
        kind = rng.integers(5)
        if kind == 0 and lower.max() <= 0:
            cap = 0.7
        elif kind == 1 and lower.max() <= 0 and upper[1, 0] > 0:
            terms.append(cd.Constraint(lambda m: m.edge(1, 0) == 0.4))
            lower[1, 0] = upper[1, 0] = 0.4
        elif kind == 2 and lower.max() <= 0:
            terms.append(cd.Constraint(lambda m: cp.norm_inf(cp.vec(m.B, "F")) <= 0.3))
            lower, upper = np.maximum(lower, -0.3), np.minimum(upper, 0.3)
        elif kind == 3 and lower.max() <= 0 and upper[1, 0] > 0:
            floor = 0.4
    written, prior = _written(rng, score, lower, upper), np.zeros((D, N))
    if "ridge" in written and score != "likelihood":
        ridge = 0.1 * causes**2
        prior = rng.uniform(-0.5, 0.5, (D, N)) * unit / np.tile(unit, lags + 1)[:, None]
    return Case(
        X=X,
        lags=lags,
        intercept=bool(rng.random() < 0.65),
        shapes=shapes,
        score=score,
        series_weights=rng.uniform(0.5, 2, N) / unit**2 if score == "weighted" else np.ones(N),
        row_weights=rng.uniform(0.2, 2, T) if score == "row weights" else np.ones(T),
        l1=l1,
        ridge=ridge,
        lower=lower,
        upper=upper,
        terms=terms,
        prior=prior,
        written=written,
        cap=cap,
        floor=floor,
    )
