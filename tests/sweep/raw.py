"""The optimum of a case from its raw rows, with no Gram matrix and none of cvxdag's solvers.

Every value is that of a feasible point, summed in extended precision. So no true bound exceeds it.
"""

import contextlib
import itertools
import warnings

import cvxpy as cp
import numpy as np
from scipy import optimize


class Oracle:
    def __init__(self, case):
        self.case, self.N = case, case.X.shape[1]
        X, P = case.X.astype(np.longdouble), case.lags
        Z = np.hstack([X[P - lag : len(X) - lag] for lag in range(P + 1)])
        share = case.row_weights
        self.Z = Z - case.intercept * (share @ Z) / share.sum()
        self.weighted = self.Z * np.sqrt(share / len(Z))[:, None]
        self.spread = np.linalg.norm(self.weighted.astype(float), axis=0)
        self.R = np.linalg.qr(self.weighted.astype(float), mode="r")
        self.robust = case.score in ("huber", "absolute")

    def _quadratic_cost(self, j, b, rows):
        """Return the cost of target j, and its best 1/ρ."""
        case = self.case
        squares = np.square(rows[:, j] - rows @ b).sum() * case.series_weights[j]
        quadratic = (squares + case.ridge[:, j] @ (b - case.prior[:, j]) ** 2) / 2
        linear = case.l1[:, j] @ np.abs(b)
        if case.score != "likelihood":
            return float(quadratic + linear), 1.0
        t = max((linear + np.sqrt(linear**2 + 8 * quadratic)) / 2, 1e-100)
        return float(np.log(t / self.spread[j]) + quadratic / t**2 + linear / t), float(t)

    def cost(self, j, b):
        """Return the cost of target j with the coefficients b, at its best intercept."""
        if not self.robust:
            return self._quadratic_cost(j, b, self.weighted)[0]
        case, left = self.case, (self.Z[:, j] - self.Z @ b).astype(float)
        extra = case.l1[:, j] @ np.abs(b) + case.ridge[:, j] @ (b - case.prior[:, j]) ** 2 / 2
        left -= case.intercept * np.median(left)
        if case.score == "absolute":
            return np.abs(left).mean() + extra
        if case.intercept and np.ptp(left) > 0:
            left -= optimize.brentq(
                lambda c: np.clip(left - c, -case.delta, case.delta).sum(), left.min(), left.max()
            )
        inner = np.clip(left, -case.delta, case.delta)
        return np.mean(inner * (left - inner / 2)) + extra

    def value(self, B):
        return sum(self.cost(j, B[:, j]) for j in range(self.N))

    def _by_least_squares(self, j, lower, upper):
        """Split b by sign. The row ``e·(l·x − l·x_old) + 1/e`` then stands for the L1 penalty."""
        case, start = self.case, np.clip(0.0, lower, upper)
        room = np.concatenate([upper - start, start - lower])
        moves = (np.hstack([np.diag(1 / self.spread), -np.diag(1 / self.spread)]))[:, room > 0]
        most = (room * np.tile(self.spread, 2))[room > 0]
        root = np.vstack(
            [self.R * np.sqrt(case.series_weights[j]), np.diag(case.ridge[:, j] ** 0.5)]
        )
        goal = np.append(root[: len(self.R), j], case.ridge[:, j] ** 0.5 * case.prior[:, j])
        goal -= root @ start
        x, best = np.zeros(len(most)), start
        least, t = self._quadratic_cost(j, start, self.R)
        for _ in range(40 if len(most) else 0):
            price = t * case.l1[:, j] @ np.abs(moves)
            e = 0.3 / np.sqrt(t**2 if case.score == "likelihood" else max(least, 1e-100))
            A = np.vstack([root @ moves, e * price])
            y = np.append(goal, e * price @ x - price.any() / e)
            try:
                if np.isinf(most).all():
                    x = optimize.nnls(A, y, maxiter=500)[0]
                else:
                    x = optimize.lsq_linear(A, y, (0, most), "bvls", tol=1e-15).x
            except (RuntimeError, ValueError):
                break
            b = np.clip(start + moves @ x, lower, upper)
            cost, t = self._quadratic_cost(j, b, self.R)
            if not cost < least - 1e-11 * abs(least):
                break
            best, least = b, cost
        return best

    def _by_cvxpy(self, j, lower, upper):
        case, Z = self.case, self.Z.astype(float)
        units, z = self.spread[j] / self.spread, cp.Variable(len(lower))
        b, best = cp.multiply(units, z), np.clip(0.0, lower, upper)
        left = Z[:, j] - Z @ b - case.intercept * cp.Variable()
        if self.robust:
            losses = cp.abs(left) if case.score == "absolute" else cp.huber(left, case.delta) / 2
            score = cp.sum(losses) / len(Z)
        else:
            score = case.series_weights[j] * cp.sum_squares(self.R[:, j] - self.R @ b) / 2
        score += case.l1[:, j] * units @ cp.abs(z)
        score += case.ridge[:, j] * units**2 @ (z - case.prior[:, j] / units) ** 2 / 2
        limits = [z[i] >= lower[i] / units[i] for i in np.flatnonzero(lower > -np.inf)]
        limits += [z[i] <= upper[i] / units[i] for i in np.flatnonzero(upper < np.inf)]
        limits += [] if case.cap is None else [units @ cp.abs(z) <= case.cap]
        limits += [units @ z >= case.floor] if case.floor and j == 0 else []
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(cp.SolverError):
            tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11)
            cp.Problem(cp.Minimize(score), limits).solve(cp.CLARABEL, **tight)
        found = best if z.value is None else np.clip(units * z.value, lower, upper)
        found = found / max(1.0, np.abs(found).sum() / (case.cap or np.inf))
        points = [self._raised(j, b, upper) for b in (best, found)]
        return min(points, key=lambda b: self.cost(j, b))

    def _raised(self, j, b, upper):
        """Make up what the first column lacks of its floor, with the smallest causes first."""
        for i in np.argsort(self.spread) if self.case.floor and j == 0 else []:
            b[i] = min(b[i] + max(self.case.floor - b.sum(), 0.0), upper[i])
        return b

    def column(self, j, causes):
        """Return the least cost of target j on a set of instantaneous causes."""
        lower, upper = self.case.lower[:, j].copy(), self.case.upper[:, j].copy()
        for i in set(range(self.N)) - causes:
            if not lower[i] <= 0 <= upper[i]:
                return np.inf
            lower[i] = upper[i] = 0.0
        floor = self.case.floor if j == 0 else None
        if floor and upper.sum() < floor:
            return np.inf
        solve = self._by_cvxpy if self.robust or self.case.cap or floor else self._by_least_squares
        return self.cost(j, solve(j, lower, upper))

    def optimum(self, first=None, second=None):
        """Return the least value over all orderings, or those with `first` before `second`."""
        known, best = {}, np.inf
        for order in itertools.permutations(range(self.N)):
            if first is not None and order.index(first) > order.index(second):
                continue
            steps = [(j, frozenset(order[:place])) for place, j in enumerate(order)]
            known |= {step: self.column(*step) for step in steps if step not in known}
            best = min(best, sum(known[step] for step in steps))
        return best
