"""Speeding up a fixed-point iteration, by over-relaxation and by Anderson's extrapolation."""

from collections.abc import Sequence

import numpy as np

from cvxdag.core.arrays import Floats

_RELAXATION = 1.6


class Anderson:
    """Extrapolates a state of several vectors from its last `memory` steps.

    `metric` holds the weights of each vector's squared entries in the norm of a step.
    """

    def __init__(self, metric: Sequence[Floats | float], memory: int) -> None:
        self.roots, self.memory = [np.sqrt(weights) for weights in metric], memory
        self.memory *= any(np.ndim(weights) for weights in metric)
        self.count, self.size = 0, 0.0
        self.state = self.residual = np.zeros(0)

    def next(self, old: Sequence[Floats], new: Sequence[Floats]) -> list[Floats]:
        """Return the next state, given that one step led from `old` to `new`."""
        cuts = np.cumsum([len(part) for part in old])
        state, cuts, moves = np.empty(cuts[-1]), cuts[:-1], []
        relaxed = np.split(state, cuts)
        for before, after, root, out in zip(old, new, self.roots, relaxed, strict=True):
            np.subtract(after, before, out=out)
            if self.memory and np.ndim(root):
                moves.append(root * out)
            out *= _RELAXATION
            out += before
        if not self.memory:
            return relaxed
        residual = np.concatenate(moves)
        size = float(residual @ residual)
        if self.count > 1 and size > 2 * self.size:
            # The extrapolation made the residual grow, so restart from the last plain step.
            self.count = 0
            return np.split(self.state, cuts)
        if not self.count:
            self.states = np.empty((self.memory, len(state)))
            self.residuals = np.empty((self.memory, len(residual)))
            self.products = np.zeros((self.memory, self.memory))
        else:
            slot, n = (self.count - 1) % self.memory, min(self.count, self.memory)
            np.subtract(state, self.state, out=self.states[slot])
            np.subtract(residual, self.residual, out=self.residuals[slot])
            self.products[slot, :n] = self.products[:n, slot] = (
                self.residuals[:n] @ self.residuals[slot]
            )
        self.state, self.residual, self.size = state, residual, size
        self.count += 1
        if self.count == 1 or not 0 < size < np.inf:
            return relaxed
        # The ridge keeps the move bounded where the steps repeat, as they do between kinks.
        products = self.products[:n, :n]
        ridge = 1e-10 * np.trace(products) + 1e-6 * size
        mix = np.linalg.solve(products + ridge * np.eye(n), self.residuals[:n] @ residual)
        return np.split(state - mix @ self.states[:n], cuts)
