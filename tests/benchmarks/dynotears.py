"""DYNOTEARS (Pamfil et al., AISTATS 2020), written from its mathematics.

    minimise    1/(2T) ‖X − XW − YA‖² + λ_w ‖W‖₁ + λ_a ‖A‖₁
    subject to  h(W) = tr exp(W ∘ W) − N = 0

An augmented Lagrangian handles h. Each weight is split into a positive and a negative part, which
makes the subproblem smooth with bounds, and L-BFGS-B solves it. The defaults and the schedule are
those of causalnex, which does not install on Python 3.11. One thing differs, in DYNOTEARS's favour:
the loss is computed from the Gram matrix, so the cost of a step does not grow with T.
"""

import numpy as np
from scipy.linalg import expm
from scipy.optimize import Bounds, minimize

LARGEST_WEIGHT = 1e20


def windows(data, lags):
    """The rows [x_t, x_{t-1}, ..., x_{t-P}], shape (T, N(P + 1))."""
    return np.hstack([data[lags - lag : len(data) - lag] for lag in range(lags + 1)])


def acyclicity(W):
    """h(W) and its gradient."""
    exponential = expm(W * W)
    return np.trace(exponential) - len(W), 2 * exponential.T * W


def lagrangian(parts, gram, penalty, multiplier, weight):
    """The value and gradient at the flattened positive and negative parts of [W; A]."""
    N = penalty.shape[1]
    positive, negative = parts.reshape(2, -1, N)
    effects = positive - negative
    misfit = effects - np.eye(*effects.shape)
    slope = gram @ misfit
    value = 0.5 * np.vdot(misfit, slope) + np.vdot(penalty, positive + negative)
    # A line search may try a step so long that the exponential overflows. It then steps back.
    with np.errstate(over="ignore", invalid="ignore"):
        h, h_slope = acyclicity(effects[:N])
        value += multiplier * h + 0.5 * weight * h * h
        slope[:N] += (multiplier + weight * h) * h_slope
    return value, np.concatenate([penalty + slope, penalty - slope]).ravel()


def dynotears(data, lags, lambda_w=0.1, lambda_a=0.1, tolerance=1e-8, rounds=100):
    """Return W, shape (N, N), and A, shape (P, N, N), both [cause, effect], at no threshold."""
    N, rows = data.shape[1], windows(data, lags)
    gram = rows.T @ rows / len(rows)
    penalty = np.full((len(gram), N), float(lambda_a))
    penalty[:N] = lambda_w
    upper = np.full((2, len(gram), N), np.inf)
    upper[:, range(N), range(N)] = 0.0
    bounds = Bounds(0.0, upper.ravel())

    parts, multiplier, weight, h = np.zeros(upper.size), 0.0, 1.0, np.inf
    for _ in range(rounds):
        while weight < LARGEST_WEIGHT:
            arguments = (gram, penalty, multiplier, weight)
            trial = minimize(lagrangian, parts, arguments, "L-BFGS-B", jac=True, bounds=bounds).x
            effects = np.subtract(*trial.reshape(2, lags + 1, N, N))
            trial_h = acyclicity(effects[0])[0]
            if trial_h <= 0.25 * h:
                break
            weight *= 10
        parts, h = trial, trial_h
        multiplier += weight * h
        if h <= tolerance or weight >= LARGEST_WEIGHT:
            break
    return effects[0], effects[1:]
