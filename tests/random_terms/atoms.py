"""A way to use each of CVXPY's atoms, cones and variable attributes.

A recipe gets the atom `f` that it is listed under, an affine matrix `x` and a whole number `k` that
picks among its variants. Every recipe is finite where x is near zero.
"""

import cvxpy as cp
import numpy as np


def constants(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape)


def flat(x, most=None):
    return cp.vec(x, order="F")[:most]


def square(x, n=3):
    """Return an (n, n) matrix of some of the entries of x."""
    return cp.reshape(flat(x)[np.arange(n * n) * 7 % x.size], (n, n), order="C")


def symmetric(x, n=3):
    return (square(x, n) + square(x, n).T) / 2


def definite(x, n=3):
    return np.eye(n) + symmetric(x, n) / n


def row(x):
    return cp.reshape(x, (1, x.size), order="C")


def axis(k):
    return (None, 0, 1)[k % 3]


def cube(x):
    return cp.stack([x, -0.5 * x[::-1]])


def each(names, recipe):
    return dict.fromkeys(names.split(), recipe)


# Each gives an affine matrix.
MAPS = {
    **each("transpose conj", lambda f, x, k: f(x)),
    **each("psd_wrap symmetric_wrap hermitian_wrap", lambda f, x, k: f(symmetric(x))),
    **each("partial_trace partial_transpose", lambda f, x, k: f(square(x, 4), (2, 2), k % 2)),
    **each("conv convolve", lambda f, x, k: row(f(constants(k, 3), flat(x, 12)))),
    **each("vdot scalar_product", lambda f, x, k: x + f(constants(k, *x.shape), x) / x.size),
    **each("sum mean", lambda f, x, k: f(x, axis=k % 2, keepdims=True)),
    "index": lambda f, x, k: x[::-1, : max(1, x.shape[1] - 1)],
    "special_index": lambda f, x, k: x[[0, -1]] if k % 2 else row(x[constants(k, *x.shape) > -2]),
    "DivExpression": lambda f, x, k: x / (-3 if k % 2 else np.exp(constants(k, *x.shape))) - 0.05,
    "multiply": lambda f, x, k: f(constants(k, x.shape[0] if k % 2 else 1, x.shape[1]), x),
    "matmul": lambda f, x, k: (
        f(constants(k, 2, x.shape[0]) / np.sqrt(x.shape[0]), x)
        if k % 2
        else f(x, constants(k, x.shape[1], 3) / np.sqrt(x.shape[1]))
    ),
    "einsum": lambda f, x, k: f("ij,jk->ki", square(x), constants(k, 3, 2)),
    "kron": lambda f, x, k: f(*(constants(k, 2, 1), square(x))[:: 1 if k % 2 else -1]),
    "outer": lambda f, x, k: f(constants(k, 2), flat(x, 5)),
    "vstack": lambda f, x, k: f([x, 2 * x[:1]]),
    "hstack": lambda f, x, k: f([x, 0.1 * constants(k, x.shape[0], 1)]),
    "concatenate": lambda f, x, k: f([x, -x], axis=k % 2),
    "bmat": lambda f, x, k: f([[square(x), np.zeros((3, 2))], [square(x).T, square(x)[:, :2]]]),
    "stack": lambda f, x, k: f([x[0], x[-1]], axis=k % 2),
    "reshape": lambda f, x, k: f(x, x.shape[::-1], order="CF"[k % 2]),
    "vec": lambda f, x, k: row(f(x, order="CF"[k % 2])),
    "deep_flatten": lambda f, x, k: row(f([x[0], [x[:, 0], 0.1]])),
    "squeeze": lambda f, x, k: f(cube(x)[1:], axis=0),
    "swapaxes": lambda f, x, k: f(cube(x), 0, 1 + k % 2)[0],
    "moveaxis": lambda f, x, k: cp.sum(f(cube(x), [0], [2]), axis=k % 3),
    "permute_dims": lambda f, x, k: f(cube(x), [1, 2, 0])[:, :, k % 2],
    "broadcast_to": lambda f, x, k: f(x[:1], (3, x.shape[1])),
    "promote": lambda f, x, k: x - f(x[0, -1], x.shape),
    "cumsum": lambda f, x, k: f(x, axis=k % 2) / x.shape[k % 2],
    "diff": lambda f, x, k: f(square(x, 4), k=1 + k % 3, axis=k % 2),
    "diag": lambda f, x, k: row(f(square(x), k % 3 - 1)) if k % 2 else f(flat(x, 4), k % 3 - 1),
    "trace": lambda f, x, k: x + f(square(x)),
    "upper_tri": lambda f, x, k: row(f(square(x))),
    "vec_to_upper_tri": lambda f, x, k: f(flat(square(x), 6), strict=bool(k % 2)),
    "skew_symmetric_wrap": lambda f, x, k: f(square(x) - square(x).T),
}

# Each gives a convex expression of any shape.
ATOMS = {
    **each("abs square pos neg exp logistic sum_squares tv", lambda f, x, k: f(x if k % 2 else -x)),
    **each("norm1 norm2 norm_inf max ptp log_sum_exp", lambda f, x, k: f(x, axis=axis(k))),
    **each("normNuc sigma_max", lambda f, x, k: f(x[:6, :6])),
    **each("sqrt log entr log_normcdf", lambda f, x, k: -f(1 + x)),
    **each("inv_pos loggamma", lambda f, x, k: f(1 + x)),
    **each("geo_mean harmonic_mean", lambda f, x, k: -f(1 + flat(x, 4))),
    **each("kl_div rel_entr", lambda f, x, k: f(1 + x, 1 - x[::-1] if k % 2 else 0.8)),
    **each("log_det lambda_min", lambda f, x, k: -f(definite(x))),
    **each("lambda_max tr_inv", lambda f, x, k: f(definite(x))),
    "huber": lambda f, x, k: f(x, (0.02, 0.1, 1)[k % 3]),
    "scalene": lambda f, x, k: f(x, 0.3, 1.2),
    "maximum": lambda f, x, k: f(x, -2 * x, 0.02) if k % 2 else f(cp.abs(x), 0.1),
    "minimum": lambda f, x, k: -f(x, -2 * x, 0.02) if k % 2 else -f(x, 0.1),
    "min": lambda f, x, k: -f(x, axis=axis(k)),
    "cummax": lambda f, x, k: f(x[:12], axis=k % 2),
    "power": lambda f, x, k: (
        f(cp.abs(x), (1, 1.5, 2, 3, 4)[k % 5]) if k % 3 else (f(1 + x, -2), -f(1 + x, 0.3))[k % 2]
    ),
    "xexp": lambda f, x, k: f(cp.abs(x)),
    "log1p": lambda f, x, k: -f(x),
    "inv_prod": lambda f, x, k: f(1 + flat(x, 3)),
    "norm": lambda f, x, k: f(x[:8, :8], (1, 2, "inf", "fro", "nuc")[k % 5]),
    "pnorm": lambda f, x, k: f(x, (1.5, 2, 3)[k % 3]) if k % 4 else -f(1 + flat(x, 6), 0.5),
    "mixed_norm": lambda f, x, k: f(x, (2, 1, "inf")[k % 3], 1 + k % 2),
    "std": lambda f, x, k: f(cp.vstack([x, 0 * x[:1]]), ddof=k % 2),
    "var": lambda f, x, k: f(cp.vstack([x, 0 * x[:1]]), ddof=k % 2),
    "sum_largest": lambda f, x, k: f(cp.abs(square(x)) if k % 2 else square(x), (2, 2.5, 9)[k % 3]),
    "sum_smallest": lambda f, x, k: -f(square(x), 2),
    "cvar": lambda f, x, k: f(flat(x), (0.5, 0.9)[k % 2]),
    "dotsort": lambda f, x, k: f(square(x), np.abs(constants(k, 4))),
    "quad_form": lambda f, x, k: f(flat(square(x, 2)), np.cov(constants(k, 4, 3 + k % 5))),
    "quad_over_lin": lambda f, x, k: f(x, 1 + x[-1, 0] if k % 2 else 3),
    "matrix_frac": lambda f, x, k: f(0.3 + square(x)[0], definite(x)),
    "lambda_sum_largest": lambda f, x, k: f(symmetric(x), 2),
    "lambda_sum_smallest": lambda f, x, k: -f(symmetric(x), 2),
    "von_neumann_entr": lambda f, x, k: -f(cp.symmetric_wrap(definite(x, 2))),
}

# Each gives a constraint that x = 0 meets.
CONES = {
    "Inequality": lambda f, x, k: x <= 0.2 * np.abs(constants(k, *x.shape)),
    "Equality": lambda f, x, k: x[0, -1] == x[-1, 0] / 2,
    "Zero": lambda f, x, k: f(cp.sum(x[:2], axis=1)),
    "NonNeg": lambda f, x, k: f(0.15 - cp.abs(x)),
    "NonPos": lambda f, x, k: f(x - 0.1),
    "SOC": lambda f, x, k: f(0.2 + square(x)[0], square(x.T), axis=k % 2),
    "PSD": lambda f, x, k: f(0.1 * np.eye(3) + symmetric(x)),
    "ExpCone": lambda f, x, k: f(square(x)[0], 1 + square(x)[1], 1.1 + square(x)[2]),
    "PowCone3D": lambda f, x, k: f(0.1 + square(x)[0], 0.2 + square(x)[1], square(x)[2], 0.3),
    "PowConeND": lambda f, x, k: f(0.1 + square(x)[0], square(x)[1, 0], np.array([0.2, 0.3, 0.5])),
}

# The keywords of a (3, 3) variable.
ATTRIBUTES = [
    {},
    *({name: True} for name in ("nonneg", "nonpos", "pos", "neg")),
    *({name: True} for name in ("symmetric", "diag", "PSD", "NSD")),
    {"sparsity": ([0, 1, 2], [1, 1, 0])},
    {"bounds": [0.02, 0.1]},
    {"bounds": [None, -0.05]},
    {"bounds": [np.where(np.eye(3), -np.inf, -0.02), np.where(np.tri(3), 0.03, np.inf)]},
    {"nonneg": True, "bounds": [-1, 0.05]},
    {"nonpos": True, "bounds": [-0.05, 1]},
    {"symmetric": True, "nonneg": True},
]

LEFT_OUT = {
    "it is not DCP": """Prod prod cumprod ceil floor sign length dist_ratio condition_number
        gen_lambda_max diff_pos one_minus_pos eye_minus_inv resolvent gmatmul pf_eigenvalue
        sin cos tan sinh tanh asinh atanh normcdf""",
    "CVXPY solves it only beside complex numbers": "real imag complex hermitian",
    "cvxdag refuses it by name": """perspective SuppFuncAtom FiniteSet boolean integer
        And Or Xor Not LogicExpression _NaryLogicExpression""",
    "CVXPY only approximates it, so there is no exact answer to compare with": """
        quantum_rel_entr quantum_cond_entr RelEntrConeQuad OpRelEntrConeQuad PowCone3DApprox""",
    "CVXPY makes it only for its own use": """SymbolicQuadForm SvecPSD nonneg_wrap nonpos_wrap
        nsd_wrap""",
}


def use(table, name, x, k):
    """Apply the recipe of a name. One that an operator spells, such as `index`, needs no atom."""
    return table[name](getattr(cp, name, None), x, k)
