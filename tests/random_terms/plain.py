"""The model `m` in plain CVXPY, on the raw rows. Nothing here comes from cvxdag."""

import cvxpy as cp
import numpy as np


class PlainModel:
    """Its variables are in units of the series' spreads, so that Clarabel copes with any scale."""

    def __init__(self, X, lags, intercept):
        self.N, self.P, self.T = N, P, T = X.shape[1], lags, len(X) - lags
        windows = np.hstack([X[P - lag : len(X) - lag] for lag in range(P + 1)])
        self.data, self._spread = windows[:, :N], windows.std(axis=0)
        self._units = self._spread[:N] / self._spread[:, None]
        self._weights, self._level = cp.Variable(self._units.shape), cp.Variable((1, N))
        self.B = cp.multiply(self._units, self._weights)
        self.W, self.A = self.B[:N], self.B[N:]
        if intercept:
            centre = windows.mean(axis=0, keepdims=True)
            level = centre[:, :N] + cp.multiply(self._spread[None, :N], self._level)
            self.prediction = (windows - centre) @ self.B + np.ones((T, 1)) @ level
        else:
            self.prediction = windows @ self.B
        self.residual = self.data - self.prediction

    def lag(self, lag):
        return self.B[lag * self.N : (lag + 1) * self.N]

    def follows(self, order):
        """Return the constraint that each series moves only those after it in an ordering."""
        place = np.argsort(order)
        return self._weights[np.nonzero(place[:, None] >= place)] == 0

    def assign(self, B, offset):
        """Set the coefficients, and the intercept less the one that centring the data gives."""
        self._weights.value = B / self._units
        self._level.value = (0 if offset is None else offset) / self._spread[None, : self.N]
