"""Random data, and random DCP terms on them. One seed gives one case."""

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

import cvxdag as cd
from tests.random_terms import atoms
from tests.random_terms.plain import PlainModel

KINDS = ("Gaussian", "binary", "counts", "badly scaled")


def mean(x):
    return cp.sum(x) / x.shape[0]


def squares(m):
    return mean(cp.square(m.residual)) / 2


def row_weights(m):
    return np.exp(atoms.constants(0, m.T, 1))


SCORES = {
    "squares": squares,
    "weighted rows": lambda m: mean(cp.multiply(row_weights(m), cp.square(m.residual))),
    "later rows": lambda m: cp.sum_squares(m.residual[m.T // 4 :]) / m.T,
    "square root": lambda m: cp.sum(cp.norm(m.residual, 2, axis=0)) / np.sqrt(m.T),
    "Huber": lambda m: mean(cp.huber(m.residual, 0.7)) / 2,
    "expectile": lambda m: mean(cp.square(cp.pos(m.residual)) + cp.square(cp.neg(m.residual)) / 4),
    "absolute": lambda m: mean(cp.abs(m.residual)),
    "quantile": lambda m: mean(cp.maximum(0.8 * m.residual, -0.2 * m.residual)),
}
LIKELIHOODS = {
    "binary": lambda m: mean(cp.logistic(m.prediction) - cp.multiply(m.data, m.prediction)),
    "counts": lambda m: mean(cp.exp(m.prediction) - cp.multiply(m.data, m.prediction)),
}
COEFFICIENTS = {
    "W": lambda m: m.W,
    "A": lambda m: m.A,
    "B": lambda m: m.B,
    "last lag + W.T / 2": lambda m: m.lag(m.P) + m.W.T / 2,
}
RESIDUALS = {
    "residual": lambda m: m.residual / (5 * m.data.std(axis=0, keepdims=True)),
    "first residuals": lambda m: m.residual[:8] / (5 * m.data.std()),
}


@dataclass
class Case:
    """Data, with terms as functions of the model. `words` says what was drawn."""

    X: np.ndarray
    lags: int
    intercept: bool
    backend: str
    words: list = field(default_factory=list)
    scores: list = field(default_factory=list)
    penalties: list = field(default_factory=list)
    constraints: list = field(default_factory=list)
    l1: float = 0.0
    non_negative: bool = False

    def problem(self):
        terms = [cd.LeastSquares() if f is squares else cd.Score(f) for f in self.scores]
        terms += [cd.Penalty(f) for f in self.penalties]
        terms += [cd.L1(self.l1, self.l1)] if self.l1 else []
        constraints = [cd.Constraint(f) for f in self.constraints]
        return cd.Problem(
            self.X,
            self.lags,
            objective=sum(terms[1:], terms[0]),
            constraints=[cd.NonNegative()] * self.non_negative + constraints,
            intercept=self.intercept,
        )

    def plain(self):
        """Return the same problem without cvxdag: its model, objective and constraints."""
        m = PlainModel(self.X, self.lags, self.intercept)
        objective = sum(f(m) for f in self.scores + self.penalties) + self.l1 * cp.sum(cp.abs(m.B))
        return m, objective, [f(m) for f in self.constraints] + [m.B >= 0] * self.non_negative


def series(generator, kind):
    # Most cases are at the small end, since a proof's cost grows steeply with the size.
    N = generator.choice([3, 4, 5, 6], p=[0.75, 0.17, 0.05, 0.03])
    T = int(40 * 5 ** generator.random() ** 4)
    X = cd.simulate(int(N), T, 1, edges=int(N), signed=True, seed=generator.integers(2**31)).data
    X = np.asarray(X)
    standard = (X - X.mean(axis=0)) / X.std(axis=0)
    if kind == "binary":
        return (standard > generator.uniform(-0.7, 0.7, N)).astype(float)
    if kind == "counts":
        return generator.poisson(generator.choice([2, 8, 50]) * np.exp(standard / 2)).astype(float)
    if kind == "badly scaled":
        return (X + generator.choice([0, 30], N)) * 10 ** generator.uniform(-2, 2, N)
    return X + generator.normal(size=N)


class Draws:
    """Draws the parts of one case."""

    def __init__(self, generator, case):
        self.generator, self.case = generator, case

    def name(self, options):
        """Return one of some names, with a number for its variants."""
        name, k = list(options)[self.generator.integers(len(options))], self.generator.integers(60)
        self.case.words[-1] += f" > {name}"
        return name, int(k)

    def affine(self, sources):
        source = sources[self.name(sources)[0]]
        steps = [self.name(atoms.MAPS) for _ in range(self.generator.integers(3))]

        def expression(m):
            x = source(m)
            for name, k in steps:
                x = atoms.use(atoms.MAPS, name, x, k)
            return x

        return expression

    def convex(self, inner):
        """Return a convex scalar of an affine matrix, of about the size of one entry's atom."""
        name, k = self.name(atoms.ATOMS)
        outer = self.name(["sum", "sum", "sum", "max", "squares", "excess"])[0]

        def expression(m):
            y = atoms.use(atoms.ATOMS, name, inner(m), k)
            if outer == "max":
                return cp.max(y)
            y = {"sum": y, "squares": cp.square(cp.pos(y)), "excess": cp.pos(y - 0.05)}[outer]
            return cp.sum(y) / np.sqrt(y.size)

        return expression

    def weighted(self, f):
        weight = 10 ** self.generator.uniform(-2, -0.3)
        return lambda m: weight * f(m)

    def score(self):
        self.case.scores.append(self.weighted(self.convex(self.affine(RESIDUALS))))

    def penalty(self):
        self.case.penalties.append(self.weighted(self.convex(self.affine(COEFFICIENTS))))

    def variable(self):
        """Charge for the distance to a variable of the user's own, and for that variable."""
        keywords = atoms.ATTRIBUTES[self.generator.integers(len(atoms.ATTRIBUTES))]
        self.case.words[-1] += f" {list(keywords)}"
        V, x = cp.Variable((3, 3), **keywords), self.affine(COEFFICIENTS)
        distance = self.weighted(self.convex(lambda m: atoms.square(x(m)) - V))
        self.case.penalties.append(lambda m: distance(m) + 0.1 * cp.sum_squares(V))

    def epigraph(self):
        """Share a variable between a constraint and a penalty."""
        most, f = cp.Variable(), self.convex(self.affine(COEFFICIENTS))
        self.case.constraints.append(lambda m: f(m) <= most)
        self.case.penalties.append(self.weighted(lambda m: most))

    def cap(self):
        """Limit a term to a little over its value in the empty graph."""
        f = self.convex(self.affine(COEFFICIENTS if self.generator.random() < 0.8 else RESIDUALS))
        empty = PlainModel(self.case.X, self.case.lags, self.case.intercept)
        empty.assign(np.zeros(empty.B.shape), None)
        with np.errstate(all="ignore"):
            most = np.nan_to_num(f(empty).value, posinf=0) + self.generator.uniform(0.02, 0.2)
        self.case.constraints.append(lambda m: f(m) <= float(most))

    def cone(self):
        x, (name, k) = self.affine(COEFFICIENTS), self.name(atoms.CONES)
        self.case.constraints.append(lambda m: atoms.use(atoms.CONES, name, x(m), k))


def draw(seed):
    """Return the case of a seed. Eight seeds in a row cover each kind of data and each backend."""
    generator, kind = np.random.default_rng(seed), KINDS[seed % 4]
    lags, intercept = int(generator.choice([1, 1, 1, 1, 2])), bool(generator.random() < 0.8)
    case = Case(series(generator, kind), lags, intercept, ("multipliers", "auto")[seed // 4 % 2])
    case.l1 = float(generator.choice([0, 0.01, 0.02, 0.05, 0.1]))
    case.non_negative = bool(generator.random() < 0.3)
    case.words.append(
        f"{kind} {case.X.shape}, {lags=}, {intercept=}, l1={case.l1}, "
        f"non_negative={case.non_negative}, {case.backend}; score"
    )
    draws = Draws(generator, case)
    if kind in LIKELIHOODS and generator.random() < 0.4:
        case.words[-1] += " > likelihood"
        case.scores.append(LIKELIHOODS[kind])
    else:
        case.scores.append(SCORES[draws.name(["squares"] * 6 + list(SCORES))[0]])
    parts = ["penalty"] * 4 + ["score", "score", "cap", "cap", "cone", "variable", "epigraph"]
    for part in generator.choice(parts, generator.choice([0, 1, 1, 1, 1, 1, 1, 2, 2])):
        case.words.append(str(part))
        getattr(draws, part)()
    return case
