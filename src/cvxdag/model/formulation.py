"""Data and terms together, in every form that a backend may ask for."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.dag import describe_cycle, find_cycle, precedes
from cvxdag.core.lazy import cp
from cvxdag.data import Design
from cvxdag.errors import FormulationError, InfeasibleError
from cvxdag.model.point import Point
from cvxdag.model.separable import ColumnForm, Columns, joint_bounds
from cvxdag.model.terms.acyclic import Acyclic
from cvxdag.model.terms.base import Constraint, Penalty, Score, Sum, Summand, Term
from cvxdag.model.terms.entries import Series, describe_entry, series_index

if TYPE_CHECKING:
    from cvxdag.model.program import Program
    from cvxdag.model.terms.variables import Model


class Formulation:
    """A `Problem` as backends see it.

    Attributes
    ----------
    design : Design
    objective : Penalty
    constraints : tuple of Constraint
    summands : tuple of Summand
        The simple terms of the objective, with their factors.
    acyclic : Acyclic
    fits_scale : bool
        Whether the score fits a noise variance for each target. `likelihood` is another name.
    score_equivalent : bool
        Whether Markov-equivalent graphs fit equally well, so that some directions are undecided.
    lower, upper : (1, D) or (N, D) arrays
        The bounds that separable constraints set, with one target in each row.
    """

    def __init__(
        self, design: Design, objective: Penalty, constraints: Iterable[Constraint]
    ) -> None:
        listed = [constraints] if isinstance(constraints, Term) else list(constraints)
        if not isinstance(objective, Penalty):
            raise FormulationError(
                f"the objective must be a sum of scores and penalties, not {objective!r}; wrap a "
                "CVXPY expression as Penalty(lambda m: ...)"
            )
        for term in listed:
            if not isinstance(term, Constraint):
                raise FormulationError(
                    f"{term!r} is not a constraint; wrap a CVXPY one as Constraint(lambda m: ...)"
                )
        acyclic = [term for term in listed if isinstance(term, Acyclic)]
        self.design, self.objective = design, objective
        self.names, self.N, self.P, self.T = design.names, design.N, design.P, design.T
        self.acyclic = acyclic[0] if acyclic else Acyclic()
        self.constraints: tuple[Constraint, ...] = (*listed, *([] if acyclic else [self.acyclic]))
        self.summands = tuple(part for part in objective.summands() if part.factor > 0)
        if not self.summands:
            raise FormulationError(f"the objective {objective!r} is zero everywhere")
        self._forms = [self._form(part.term, part.factor) for part in self.summands]
        self._forms += [self._form(term, 1.0) for term in self.constraints]
        known = [form for form in self._forms if form is not None]
        self.fits_scale = self.likelihood = any(form.likelihood for form in known)
        scores = [part.term for part in self.summands if isinstance(part.term, Score)]
        declared = [s.score_equivalent for s in scores if s.score_equivalent is not None]
        self.score_equivalent = all(declared) if declared else self.fits_scale
        if self.fits_scale and any(f.gram is not None and not f.likelihood for f in known):
            raise FormulationError(f"{objective!r} adds a likelihood to a score of another kind")
        self.lower, self.upper = joint_bounds(known, design.D)
        self._refuse_contradictions()
        self._refuse_conflicts()
        self._readers = self._find_residual_readers()

    @property
    def terms(self) -> list[Term]:
        """The simple terms of the objective, then the constraints."""
        return [*(part.term for part in self.summands), *self.constraints]

    def _ask(self, term: Term, hook: str) -> Any:
        """Return one of a term's fast forms, or None, with its name on any error."""
        try:
            return getattr(term, hook)(self.design) if offers(term, hook) else None
        except FormulationError as error:
            raise type(error)(f"{term!r}: {error}") from None

    def _form(self, term: Term, factor: float) -> ColumnForm | None:
        form = self._ask(term, "column_form")
        return form if form is None or factor == 1 else form.times(factor)

    def _refuse_contradictions(self) -> None:
        N, names = self.N, self.names
        clash = np.broadcast_to(self.lower > self.upper, (N, self.design.D))
        if (self.lower > self.upper).any():
            targets, rows = np.argwhere(clash).T.tolist()
            entries = [describe_entry(i, j, names) for i, j in zip(rows[:5], targets, strict=False)]
            raise InfeasibleError(
                f"the constraints leave no value for {'; '.join(entries)}"
                f"{' and more' if len(rows) > 5 else ''}. On the first, these disagree: "
                + ", ".join(map(repr, self._bounding(rows[0], targets[0])))
            )
        if self.required[:N].any() and (cycle := find_cycle(self.required[:N])):
            raise InfeasibleError(
                f"the required edges form a cycle at lag 0: {describe_cycle(cycle, names)}"
            )

    def _refuse_conflicts(self) -> None:
        least = np.broadcast_to(np.clip(0.0, self.lower, self.upper), (self.N, self.design.D)).T
        for term in self.constraints if self.required.any() else []:
            if why := term.conflict(self.design, least):
                raise InfeasibleError(f"{term!r} cannot be met: {why}")

    def _bounding(self, row: int, target: int) -> list[Term]:
        """Return the terms that bound one coefficient."""
        shape = (self.design.D, self.N)
        return [
            term
            for term, form in zip(self.terms, self._forms, strict=True)
            if form is not None
            and any(
                np.isfinite(np.broadcast_to(bound, shape)[row, target])
                for bound in (form.lower, form.upper)
            )
        ]

    def _find_residual_readers(self) -> list[Term]:
        """Compile the terms that have only a CVXPY form, so that bad ones are refused at once."""
        readers: list[Term] = []
        for term in self.inseparable:
            form = self._ask(term, "proximal_form")
            if form is not None and not self.fits_scale:
                reads = form.of == "residual"
            else:
                from cvxdag.model.program import reads_residual

                reads = reads_residual(term, self._model())
            readers += [term] if reads else []
        return readers

    @property
    def required(self) -> Mask:
        """The (D, N) mask of the coefficients that the bounds keep away from zero."""
        return np.broadcast_to((self.lower > 0) | (self.upper < 0), (self.N, self.design.D)).T

    @property
    def inseparable(self) -> list[Term]:
        """The terms that offer no `ColumnForm`."""
        return [term for term, form in zip(self.terms, self._forms, strict=True) if form is None]

    @property
    def general_constraints(self) -> list[Constraint]:
        """The constraints that are more than bounds on single coefficients."""
        return [term for term in self.inseparable if isinstance(term, Constraint)]

    @property
    def column_forms(self) -> list[ColumnForm]:
        """The forms of the terms that offer one, each times its factor."""
        return [form for form in self._forms if form is not None]

    @cached_property
    def columns(self) -> Columns | None:
        """The whole formulation as arrays, or None if it does not separate by target."""
        return None if self.inseparable else self.partial_columns

    @cached_property
    def partial_columns(self) -> Columns | None:
        """The sum of the `column_forms`, or None unless they hold one quadratic score."""
        return Columns.add(self.column_forms, self.design)

    @property
    def gram(self) -> Floats:
        """The Gram matrix (D, D) of the windows, as the score weights them."""
        return (self.columns or self.design).gram

    def why_inseparable(self) -> str | None:
        """Say what keeps `columns` from existing, if anything does."""
        if self.inseparable:
            terms = ", ".join(map(repr, self.inseparable))
            return f"{terms} offers no column_form, so the problem does not separate by target"
        if self.columns is None:
            return f"{self.objective!r} does not have one quadratic score"
        return None

    @property
    def reads_residual(self) -> bool:
        """Whether some term needs the rows of the data, and not just their Gram matrix."""
        return bool(self._readers)

    @property
    def needs_offset(self) -> bool:
        """Whether the best intercept can differ from the one that centring the data gives."""
        shifted = any(form.shift is not None for form in self.column_forms)
        return self.design.intercept and (self.reads_residual or shifted)

    @property
    def scores(self) -> list[Summand]:
        """The summands that measure misfit."""
        readers = [id(term) for term in self._readers]
        return [s for s in self.summands if isinstance(s.term, Score) or id(s.term) in readers]

    def unpenalised(self) -> "Formulation":
        """Return the formulation with its scores and constraints alone, for refits."""
        parts = [part.factor * part.term for part in self.scores or self.summands]
        return Formulation(self.design, Sum(*parts), self.constraints)

    def program(self, *, lifted: bool = False) -> "Program":
        """Return fresh CVXPY variables, with the objective and the constraints written in them.

        Unless it is `lifted`, acyclicity is left out but for the zero diagonal.

        Parameters
        ----------
        lifted : bool
            Add the convex relaxation of acyclicity.
        """
        from cvxdag.model.program import Program

        m = self._model(offset=self.needs_offset, lifted=lifted)
        return Program(m, self.summands, self.constraints, self.lower[:, : m.N].min() >= 0)

    def _model(self, **options: Any) -> "Model":
        from cvxdag.model.terms.variables import Model

        return Model(self.design, fits_scale=self.fits_scale, **options)

    def _model_at(self, point: Point) -> "Model":
        known = self.needs_offset and point.offset is not None
        return self._model(offset=point.offset if known else self.needs_offset, fixed=point.B)

    def to_cvxpy(self, order: Sequence[Series] | None = None) -> "cp.Problem":
        """Return an ordinary CVXPY problem, whose variables are named ``W`` and ``A``.

        Parameters
        ----------
        order : sequence of names or positions, optional
            With an ordering, causes first, this is the exact convex problem for it. Without,
            it is the lifted relaxation, whose value is a lower bound over all DAGs.
        """
        if order is None:
            return self.program(lifted=True).problem()
        positions = [series_index(series, self.names) for series in order]
        if sorted(positions) != list(range(self.N)):
            raise FormulationError(f"order must list each of the {self.N} series once: {order!r}")
        return self.program().problem(precedes(positions))

    def value(self, point: Point) -> float:
        """Return the objective at a point, with what the point leaves open at its best.

        Parameters
        ----------
        point : Point
            W stacked above A.
        """
        if self.columns is not None:
            return float(self.columns.costs(point.B).sum())
        from cvxdag.model.program import evaluate

        return evaluate(self._model_at(point), self.summands, self.general_constraints)

    def violations(self, point: Point) -> list[str]:
        """Name each way in which a point is not feasible.

        Parameters
        ----------
        point : Point
            W stacked above A.
        """
        found = _box_violations(point.B, self.lower, self.upper, self.names)
        if self.general_constraints:
            from cvxdag.model.program import violated

            found += violated(self._model_at(point), self.general_constraints)
        return found


def offers(term: Term, hook: str) -> bool:
    """Tell whether a term's fast form can be trusted to match its CVXPY form.

    A subclass that rewrites the CVXPY form and inherits the fast one would be silently ignored.
    """
    for kind in type(term).__mro__:
        if hook in vars(kind):
            return True
        if "expression" in vars(kind) or "constraints" in vars(kind):
            return False
    return False


def _box_violations(B: Floats, lower: Floats, upper: Floats, names: Sequence[str]) -> list[str]:
    """Name a cycle in the coefficients B (D, N), and the entries that are out of bounds."""
    found = []
    if cycle := find_cycle(B[: len(names)]):
        found.append(f"W is cyclic: {describe_cycle(cycle, names)}")
    rows, targets = np.nonzero((lower.T > B) | (upper.T < B))
    allowed = np.clip(B, lower.T, upper.T)[rows, targets] if len(rows) else np.empty(0)
    outside = [
        f"{describe_entry(i, j, names)} is {B[i, j]:.6g}, past its bound {bound:.6g}"
        for i, j, bound in zip(rows.tolist(), targets.tolist(), allowed, strict=True)
        if not math.isclose(B[i, j], bound, rel_tol=1e-9)
    ]
    more = [f"{len(outside) - 5} more entries are out of bounds"] if len(outside) > 5 else []
    return found + outside[:5] + more
