"""Data and terms together, in every form that a backend may ask for."""

import math
from collections.abc import Iterable, Sequence
from copy import copy
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.caching import cached_property
from cvxdag.core.dag import describe_cycle, find_cycle, lag_zero, precedes
from cvxdag.core.lazy import cp
from cvxdag.data import Design
from cvxdag.errors import FormulationError, InfeasibleError
from cvxdag.model.best_subset.form import GraphForm
from cvxdag.model.best_subset.problem import BestSubsetProblem
from cvxdag.model.best_subset.recordings import RecordingsProblem, cap_on_causes
from cvxdag.model.compiler.forms import Form
from cvxdag.model.convex.recognition import convex_problem
from cvxdag.model.lasso.problem import ColumnForm, LassoProblem, joint_bounds
from cvxdag.model.point import Point
from cvxdag.model.separable import SeparableProblem, excludes_zero
from cvxdag.model.smooth.recognition import smooth_problem
from cvxdag.model.term_forms import TermForms
from cvxdag.model.terms.acyclic import Acyclic
from cvxdag.model.terms.base import Constraint, Penalty, Score, Sum, Summand, Term
from cvxdag.model.terms.entries import Series, describe_entry, series_index

if TYPE_CHECKING:
    from cvxdag.model.compiler.term import Compiler
    from cvxdag.model.evaluation import Evaluation
    from cvxdag.model.program import Program


class Formulation:
    """A `Problem` as backends see it.

    Terms that come from another formulation keep what they said there, unless `afresh` is set.

    Attributes
    ----------
    design : Design
    objective : Penalty
    constraints : tuple of Constraint
        Copies of the terms as they were stated. Only their Parameters change after that.
    summands : tuple of Summand
        The simple terms of the objective, with their factors.
    acyclic : Acyclic
    fits_scale : bool
        Whether the score fits a noise variance for each target. `likelihood` is another name.
    score_equivalent : bool
        Whether Markov-equivalent graphs fit equally well, so that some directions are undecided.
    start : Point or None
        The answer to a neighbouring problem, which a backend may start from.
    lower, upper : (1, D) or (N, D) arrays
        The bounds that separable constraints set, with one target in each row.
    """

    # Set where the lags were chosen from the data, so that no warning advises choosing them.
    _lags_chosen = False

    def __init__(
        self,
        design: Design,
        objective: Penalty,
        constraints: Iterable[Constraint],
        *,
        afresh: bool = False,
    ) -> None:
        listed: list[Any] = [constraints] if isinstance(constraints, Term) else list(constraints)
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
        objective = objective._stated(design, afresh=afresh)
        listed = [term._stated(design, afresh=afresh) for term in listed]
        acyclic = [term for term in listed if isinstance(term, Acyclic)]
        self.design, self.objective = design, objective
        self.names, self.N, self.P, self.T = design.names, design.N, design.P, design.T
        self.acyclic = acyclic[0] if acyclic else Acyclic()
        self.constraints: tuple[Constraint, ...] = (*listed, *([] if acyclic else [self.acyclic]))
        self.summands = tuple(
            Summand(part.factor, part.term._stated(design)._resolved())
            for part in objective.summands()
            if part.factor > 0
        )
        if not self.summands:
            raise FormulationError(f"the objective {objective!r} is zero everywhere")
        self.fits_scale = self.likelihood = self._term_forms.fits_scale
        for part in objective.summands() if objective._parameters() else []:
            # A factor that is zero now can be a Parameter, so its term must be stated all the same.
            if part.factor == 0 and not part.term._is_built_in:
                self.compiler.record(part.term)
        scores = [part.term for part in self.summands if isinstance(part.term, Score)]
        declared = [s.score_equivalent for s in scores if s.score_equivalent is not None]
        self.score_equivalent = all(declared) if declared else self.fits_scale
        if self.fits_scale and any(
            f.gram is not None and not f.likelihood for f in self.column_forms
        ):
            raise FormulationError(f"{objective!r} adds a likelihood to a score of another kind")
        # A term that is more than a column form may still contribute bounds.
        self.lower, self.upper = joint_bounds(
            [f.lowered.form for f in self.forms if f.lowered], design.D
        )
        self.start: Point | None = None
        if design._panel:
            self._refuse_pooled_terms()
        self._refuse_contradictions()
        self._refuse_conflicts()

    @cached_property
    def _term_forms(self) -> TermForms:
        stated = TermForms(
            self.design, self.summands, [term._resolved() for term in self.constraints]
        )
        if any(form.about_graph for form in stated.forms) and (rest := _beside_graph(stated)):
            stated.add_graph_forms(rest)
        return stated

    def __getstate__(self) -> dict[str, Any]:
        # Compiled forms are large. They are made again from the stated trees when they are needed.
        compiled = ("_term_forms", "separable", "graph_form")
        return {name: value for name, value in vars(self).items() if name not in compiled}

    @property
    def forms(self) -> list[Form]:
        """What each of the `terms` has compiled to."""
        return self._term_forms.forms

    @property
    def compiler(self) -> "Compiler":
        """The symbolic model and the leaves that the `forms` are written in."""
        return self._term_forms.compiler

    @property
    def terms(self) -> list[Term]:
        """The simple terms of the objective, then the constraints."""
        return [form.term for form in self.forms]

    def _refuse_pooled_terms(self) -> None:
        """Refuse the terms that have no meaning when each recording has weights of its own."""
        for form in self.forms:
            own = form.column_form
            waiting = form.lowered is None and any(one.value is None for one in form.parameters)
            other_rows = own and own.gram is not None and own.gram is not self.design.gram
            if not waiting and (own is None or other_rows or np.any(own.l1)):
                raise FormulationError(
                    f"{form.term!r} cannot be combined with by_recording=True. The recordings "
                    "share the edges that EdgeCount or a limit chooses, under the unit-free score "
                    "or least squares, with signs, bounds, prior knowledge and Ridge. Leave it out"
                )
        if not self.graph_terms:
            raise FormulationError(
                "by_recording=True needs a term that chooses the shared edges, and "
                f"{self.objective!r} has none. Add EdgeCount()"
            )

    def _refuse_contradictions(self) -> None:
        N, names = self.N, self.names
        clash = np.broadcast_to(self.lower > self.upper, (N, self.design.D))
        if (self.lower > self.upper).any():
            targets, rows = np.argwhere(clash).T.tolist()
            entries = [describe_entry(i, j, names) for i, j in zip(rows[:5], targets, strict=False)]
            raise InfeasibleError(
                f"the constraints leave no value for {'; '.join(entries)}"
                f"{' and more' if len(rows) > 5 else ''}. On the first, these disagree: "
                + ", ".join(map(repr, self._terms_that_bound(rows[0], targets[0])))
            )
        if (edges := lag_zero(self.required_entries)).any() and (cycle := find_cycle(edges)):
            raise InfeasibleError(
                f"the required edges form a cycle at lag 0: {describe_cycle(cycle, names)}"
            )

    def _refuse_conflicts(self) -> None:
        for form in self.forms if self.graph_form and not self._unset else []:
            if form.graph and (why := form.graph.breach(self.required_entries, self.names)):
                raise InfeasibleError(
                    f"{form.term!r} cannot be met even with the required edges alone: {why}"
                )
        least = np.broadcast_to(np.clip(0.0, self.lower, self.upper), (self.N, self.design.D)).T
        if not self.required_entries.any():
            return
        for term in (constraint._resolved() for constraint in self.constraints):
            if why := term.conflict(self.design, least):
                raise InfeasibleError(f"{term!r} cannot be met: {why}")

    def _terms_that_bound(self, row: int, target: int) -> list[Term]:
        """Return the terms that bound one coefficient."""
        shape = (self.design.D, self.N)
        return [
            form.term
            for form in self.forms
            if form.lowered
            and any(
                np.isfinite(np.broadcast_to(bound, shape)[row, target])
                for bound in (form.lowered.form.lower, form.lowered.form.upper)
            )
        ]

    @property
    def required_entries(self) -> Mask:
        """The (N, D) mask of the coefficients that the bounds keep away from zero."""
        return excludes_zero(self.lower, self.upper, self.N)

    @property
    def required(self) -> Mask:
        """The same as a (D, N) mask on W stacked above A, for users' backends."""
        return self.required_entries.T

    @property
    def inseparable(self) -> list[Term]:
        """The terms that are more than a `ColumnForm` and a `GraphForm`."""
        return [form.term for form in self.forms if not form.column_form]

    @property
    def general_constraints(self) -> list[Constraint]:
        """The constraints that are more than bounds on single coefficients."""
        return [term for term in self.inseparable if isinstance(term, Constraint)]

    @property
    def column_forms(self) -> list[ColumnForm]:
        """The forms of the separable terms, each times its factor."""
        return [form.column_form for form in self.forms if form.column_form]

    @cached_property
    def columns(self) -> LassoProblem | None:
        """The whole formulation as arrays, or None if it is not a lasso on the Gram matrix."""
        return None if self.graph_terms else self._lasso

    @property
    def _lasso(self) -> LassoProblem | None:
        """All but the terms about the graph, if that is a lasso on the Gram matrix."""
        return None if self.inseparable else self.partial_columns

    @cached_property
    def separable(self) -> SeparableProblem | None:
        """The whole formulation as one problem for each target, of the fastest kind that fits."""
        if self.graph_terms:
            lasso, graph = self._lasso, self.graph_form
            pooled = BestSubsetProblem.of(lasso, graph) if lasso and graph else None
            if pooled and (panel := self.design._panel):
                return RecordingsProblem.sharing(pooled, panel.grams, panel.rows)
            return pooled
        return self.columns or smooth_problem(self._term_forms) or convex_problem(self._term_forms)

    @property
    def graph_terms(self) -> list[Term]:
        """The terms that read ``m.edges`` or ``m.links``."""
        return [form.term for form in self.forms if form.about_graph]

    @cached_property
    def graph_form(self) -> GraphForm | None:
        """The sum of what the terms say about the graph, if they say anything."""
        graphs = [form.graph for form in self.forms if form.graph]
        graphs += [cap_on_causes(self.design)] if graphs and self.design._panel else []
        return GraphForm.add(graphs) if graphs else None

    def without_graph_terms(self) -> "Formulation":
        """Return the formulation without its prices and limits on edges and links."""
        k = len(self.summands)
        limits = [_convex_part(form) for form in self.forms[k:] if not form.only_about_graph]
        return Formulation(self.design, _unpriced(self.forms[:k]), limits)

    @cached_property
    def partial_columns(self) -> LassoProblem | None:
        """The sum of the `column_forms`, or None unless they hold one quadratic score."""
        return LassoProblem.add(self.column_forms, self.design)

    @property
    def gram(self) -> Floats:
        """The Gram matrix (D, D) of the windows, as the score weights them."""
        return (self._lasso or self.design).gram

    def why_inseparable(self) -> str | None:
        """Say what keeps `columns` from existing, if anything does."""
        if self.inseparable:
            terms = ", ".join(map(repr, self.inseparable))
            return f"{terms} has no column_form, so the problem is not a lasso on the Gram matrix"
        if self.graph_terms:
            terms = ", ".join(map(repr, self.graph_terms))
            return f"edges are counted by {terms}, so the problem is not a lasso on the Gram matrix"
        if self.columns is None:
            return f"{self.objective!r} does not have one quadratic score"
        return None

    @property
    def reads_residual(self) -> bool:
        """Whether some term needs the rows of the data, and not just their Gram matrix."""
        return any(form.needs_rows for form in self.forms)

    @property
    def needs_offset(self) -> bool:
        """Whether the best intercept can differ from the one that centring the data gives."""
        shifted = any(form.shift is not None for form in self.column_forms)
        return self.design.intercept and (self.reads_residual or shifted)

    @property
    def scores(self) -> list[Summand]:
        """The summands that measure misfit, and those that penalise a score's own variables."""
        return [Summand(form.factor, form.term) for form in self._score_forms]  # type: ignore[arg-type]

    @property
    def _score_forms(self) -> list[Form]:
        forms = [form for form in self.forms[: len(self.summands)] if not form.only_about_graph]
        fits = [
            isinstance(form.term, Score)
            or "residual" in form.touched
            or getattr(form.column_form, "gram", None) is not None
            for form in forms
        ]
        own = [self._term_forms.variables([form]).keys() for form in forms]
        shared = {key for keys, is_score in zip(own, fits, strict=True) if is_score for key in keys}
        return [f for f, keys, fit in zip(forms, own, fits, strict=True) if fit or keys & shared]

    @property
    def variables(self) -> "list[cp.Variable]":
        """The CVXPY variables that the user's terms define themselves."""
        return list(self._term_forms.variables(self.forms).values())

    @property
    def parameters(self) -> "list[cp.Parameter]":
        """The CVXPY Parameters in the terms, and among their settings and factors."""
        found = [p for term in (self.objective, *self.constraints) for p in term._parameters()]
        found += [p for form in self.forms for p in form.parameters]
        return list({parameter.id: parameter for parameter in found}.values())

    @property
    def _unset(self) -> list[str]:
        """The names of the Parameters that have no value yet."""
        return [parameter.name() for parameter in self.parameters if parameter.value is None]

    def _now(self, *, frozen: bool = True) -> Self:
        """Return the formulation at its Parameters' present values, which a `frozen` one keeps."""
        if not self.parameters:
            return self
        now = copy(self)
        vars(now).clear()
        Formulation.__init__(now, self.design, self.objective, self.constraints)
        if not frozen:
            return now
        if unset := now._unset:
            raise FormulationError(f"the Parameter {unset[0]} has no value")
        forms, k = now._term_forms.freeze(), len(now.summands)
        now.summands = tuple(Summand(form.factor, form.term) for form in forms[:k])  # type: ignore[arg-type]
        now.objective = Sum(*(s.term if s.factor == 1 else s.factor * s.term for s in now.summands))
        now.constraints = tuple(form.term for form in forms[k:])  # type: ignore[misc]
        return now

    @property
    def link(self) -> str:
        """What the prediction is: the mean (``"identity"``), its logit or log, or unknown."""
        return self._term_forms.link()

    def unpenalised(self) -> "Formulation":
        """Return the formulation with its scores and constraints alone, for refits."""
        forms = self._score_forms or self.forms[: len(self.summands)]
        return Formulation(self.design, _unpriced(forms), self.constraints)

    def program(self, *, lifted: bool = False) -> "Program":
        """Return fresh CVXPY variables, with the objective and the constraints written in them.

        Unless it is `lifted`, acyclicity is left out but for the zero diagonal.

        Parameters
        ----------
        lifted : bool
            Add the convex relaxation of acyclicity.
        """
        return self._program(lifted, self.compiler.model)

    def _refuse_graph_terms(self, wanted: str) -> None:
        if self.graph_terms:
            raise FormulationError(
                f"edges are counted by {', '.join(map(repr, self.graph_terms))}, so the problem is "
                f"not convex even for one ordering, and has no {wanted}. State it without that, "
                "and hold the weights of absent edges at zero with Forbid"
            )

    def _program(self, lifted: bool, symbolic: Any = None) -> "Program":
        from cvxdag.model.program import Program
        from cvxdag.model.terms.variables import Model

        self._refuse_graph_terms("CVXPY form")
        m = Model(self.design, fits_scale=self.fits_scale, offset=self.needs_offset, lifted=lifted)
        return Program(m, self.forms, self.lower[:, : m.N].min() >= 0, symbolic)

    def _evaluation(self, point: Point) -> "Evaluation":
        from cvxdag.model.evaluation import Evaluation

        forms = [form for form in self.forms if not form.only_about_graph]
        return Evaluation(self.compiler.model, forms, point, self.needs_offset)

    def to_cvxpy(self, order: Sequence[Series] | None = None) -> "cp.Problem":
        """Return an ordinary CVXPY problem, whose variables are named ``W`` and ``A``.

        Parameters
        ----------
        order : sequence of names or positions, optional
            With an ordering, causes first, this is the exact convex problem for it. Without,
            it is the lifted relaxation, whose value is a lower bound over all DAGs.
        """
        now = self._now(frozen=False)
        if order is None:
            return now._program(True).problem()
        positions = [series_index(series, self.names) for series in order]
        if sorted(positions) != list(range(self.N)):
            raise FormulationError(f"order must list each of the {self.N} series once: {order!r}")
        return now._program(False).problem(precedes(positions))

    def value(self, point: Point) -> float:
        """Return the objective at a point, with what the point leaves open at its best.

        Parameters
        ----------
        point : Point
        """
        if self.design._panel and self.separable:
            return self.separable.objective(point.coefficients)
        if lasso := self._lasso:
            return float(lasso.costs(point.coefficients).sum()) + self._price(point)
        return self._evaluation(point).value() + self._price(point)

    def _price(self, point: Point) -> float:
        """Return what the terms about the graph add to the objective."""
        return self.graph_form.value(point.coefficients) if self.graph_form else 0.0

    def violations(self, point: Point) -> list[str]:
        """Name each way in which a point is not feasible.

        Parameters
        ----------
        point : Point
        """
        found = _box_violations(point.coefficients, self.lower, self.upper, self.names)
        for form in self.forms:
            if form.graph and (why := form.graph.breach(point.coefficients, self.names)):
                found.append(f"{form.term!r} is violated: {why}")
        if self.design._panel and (
            why := cap_on_causes(self.design).breach(point.coefficients, self.names)
        ):
            found.append(f"a series has more edges than the shortest recording can fit: {why}")
        if self.general_constraints:
            found += self._evaluation(point).violations()
        return found


def _beside_graph(stated: TermForms) -> SeparableProblem | None:
    """Return what the terms say beside the graph, or refuse it if it cannot be searched.

    It is None while a Parameter without a value keeps a term from being compiled.
    """
    forms = stated.forms
    if any(f.lowered is None and any(p.value is None for p in f.parameters) for f in forms):
        return None
    general = [form.term for form in forms if not form.column_form]
    columns = [form.column_form for form in forms if form.column_form]
    if rest := (None if general else LassoProblem.add(columns, stated.design)) or smooth_problem(
        stated
    ):
        return rest
    counting = ", ".join(repr(form.term) for form in forms if form.about_graph)
    scores = [repr(f.term) for f in forms if f.column_form and f.column_form.gram is not None]
    others = ", ".join(map(repr, general)) or " + ".join(scores) or "an objective without a score"
    raise FormulationError(
        f"{counting} cannot be solved beside {others}. Terms about the graph need one "
        "least-squares, unit-free or smooth score, and otherwise only L1, Ridge, signs and bounds "
        "on single weights. Change the other terms, or put L1 in place of the count"
    )


def _convex_part(form: Form) -> Any:
    """Return a form's term, without what it says about the graph."""
    return form.term._with(_graph_left_out=True) if form.about_graph else form.term


def _unpriced(forms: Sequence[Form]) -> Penalty:
    """Return the sum of some summands' forms, without their prices on edges and links."""
    return Sum(*(form.factor * _convex_part(form) for form in forms if not form.only_about_graph))


def _box_violations(B: Floats, lower: Floats, upper: Floats, names: Sequence[str]) -> list[str]:
    """Name a cycle in the coefficients B (N, D), and the entries that are out of bounds."""
    found = []
    if cycle := find_cycle(lag_zero(B)):
        found.append(f"W is cyclic: {describe_cycle(cycle, names)}")
    rows, targets = np.nonzero(((lower > B) | (upper < B)).T)
    allowed = np.clip(B, lower, upper)[targets, rows] if len(rows) else np.empty(0)
    outside = [
        f"{describe_entry(i, j, names)} is {B[j, i]:.6g}, past its bound {bound:.6g}"
        for i, j, bound in zip(rows.tolist(), targets.tolist(), allowed, strict=True)
        if not math.isclose(B[j, i], bound, rel_tol=1e-9)
    ]
    more = [f"{len(outside) - 5} more entries are out of bounds"] if len(outside) > 5 else []
    return found + outside[:5] + more
