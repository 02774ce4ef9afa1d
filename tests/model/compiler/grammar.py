"""Random DCP terms. Each maker draws once, and returns a function of the model."""

import cvxpy as cp
import numpy as np


def pick(generator, options):
    return options[generator.integers(len(options))]


def constants(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape)


SOURCES = [
    lambda m: m.W,
    lambda m: m.A,
    lambda m: m.B,
    lambda m: m.lag(1) - m.lag(2),
    lambda m: m.lag(1) + 0.5 * m.W.T,
    lambda m: m.residual / np.sqrt(m.T),
]
MAPS = [
    lambda x, k: x.T,
    lambda x, k: -0.7 * x,
    lambda x, k: x / 3 - 0.05,
    lambda x, k: x[::-1, : max(1, x.shape[1] - 1)],
    lambda x, k: x[[0, -1]],
    lambda x, k: cp.multiply(constants(k, *x.shape), x),
    lambda x, k: cp.multiply(constants(k, 1, x.shape[1]), x),
    lambda x, k: constants(k, 2, x.shape[0]) @ x / np.sqrt(x.shape[0]),
    lambda x, k: x @ constants(k, x.shape[1], 3) / np.sqrt(x.shape[1]),
    lambda x, k: cp.vstack([x, 2 * x[:1]]),
    lambda x, k: cp.hstack([x, 0.1 * constants(k, x.shape[0], 1)]),
    lambda x, k: cp.reshape(x, x.shape[::-1], order="CF"[k % 2]),
    lambda x, k: cp.sum(x, axis=k % 2, keepdims=True),
    lambda x, k: cp.cumsum(x, axis=k % 2) / np.sqrt(x.shape[k % 2]),
]
# These are never negative, so that any of OUTER may follow.
ATOMS = [
    lambda x, k: cp.abs(x),
    lambda x, k: cp.square(x),
    lambda x, k: cp.huber(x, 0.1),
    lambda x, k: cp.pos(x),
    lambda x, k: cp.neg(x),
    lambda x, k: cp.maximum(x, -2 * x, 0.02),
    lambda x, k: cp.max(cp.abs(x), axis=k % 2),
    lambda x, k: cp.norm(x, 2, axis=k % 2),
    lambda x, k: cp.norm(x, 1, axis=k % 2),
    lambda x, k: cp.norm(x, "inf", axis=k % 2),
    lambda x, k: cp.norm(x, "fro"),
    lambda x, k: cp.sum_squares(x),
    lambda x, k: cp.normNuc(x[:6, :6]),
    lambda x, k: cp.sigma_max(x[:6, :6]),
    lambda x, k: cp.logistic(x) / x.size,
    lambda x, k: cp.exp(x) / x.size,
]
OUTER = [cp.sum, cp.sum, cp.sum, cp.max, cp.sum_squares, lambda y: cp.sum(cp.pos(y - 0.05))]


def affine(generator):
    source = pick(generator, SOURCES)
    steps = [(pick(generator, MAPS), generator.integers(99)) for _ in range(generator.integers(3))]

    def expression(m):
        x = source(m)
        for step, k in steps:
            x = step(x, int(k))
        return x

    return expression


def convex(generator):
    inner, atom, outer = affine(generator), pick(generator, ATOMS), pick(generator, OUTER)
    k = int(generator.integers(2))
    return lambda m: outer(atom(inner(m), k))
