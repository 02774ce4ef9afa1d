"""Compiling the terms of one formulation."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdag.core.arrays import Mask
from cvxdag.data import Design
from cvxdag.errors import FormulationError
from cvxdag.model.best_subset.form import GraphForm
from cvxdag.model.compiler.affine import Affine
from cvxdag.model.compiler.checking import Checker, Mismatch
from cvxdag.model.compiler.cvxpy_form import checked_parts, naming_term, with_frozen_values
from cvxdag.model.compiler.forms import Form, Lowered
from cvxdag.model.compiler.functions import UserFunction
from cvxdag.model.compiler.leaves import Leaves
from cvxdag.model.compiler.lowering import ConstraintLowering, ObjectiveLowering
from cvxdag.model.compiler.pieces import Cost, Restriction
from cvxdag.model.compiler.replay import trees_of
from cvxdag.model.compiler.walk import Unrecognised, Walker
from cvxdag.model.lasso.problem import ColumnForm
from cvxdag.model.terms.base import Constraint, ProximalForm, Term
from cvxdag.model.terms.variables import Model


def _parameters(trees: Sequence[Any]) -> list[cp.Parameter]:
    return list({one.id: one for tree in trees for one in tree.parameters()}.values())


class Compiler:
    """One symbolic `model`, with its `leaves`, for all the terms of a formulation."""

    def __init__(self, design: Design, fits_scale: bool) -> None:
        self.model = Model(design, fits_scale=fits_scale, symbolic=True)
        self.leaves = Leaves.of(design)

    def compile(
        self, term: Term, factor: float, non_negative: Mask, *, offset: bool = False
    ) -> Form:
        """Return a term's form, from its CVXPY expression.

        `non_negative` (N, D) marks the signs that are known. With `offset`, other terms need the
        rows of the data, and this one must share their residual.
        """
        m = self.model
        m.touched.clear()
        parts = checked_parts(term, m)
        trees, on_graph = parts.rest, [] if term._graph_left_out else parts.about_graph
        parameters, walker = _parameters([*trees, *on_graph]), Walker(m, self.leaves, offset=offset)
        touched = frozenset(m.touched if on_graph else m.touched - {"graph"})
        form = Form(term, factor, None, "", trees, {}, touched, parameters, "residual" in touched)
        if unset := [one.name() for one in parameters if one.value is None]:
            origin = f"the Parameter {unset[0]}, which has no value yet"
            if form.only_about_graph:
                free = GraphForm.of_prices(np.zeros((1, m.design.D + m.N)), m.N)
                return replace(form, lowered=Lowered(), graph=free, origin=f"waits for {origin}")
            return replace(form, origin=origin)
        with naming_term(term):
            if on_graph and (graph := parts.form()):
                form = replace(form, graph=graph.times(factor))
        if parts.about_graph and not trees:
            return replace(form, lowered=Lowered(), origin="compiled")
        try:
            if isinstance(term, Constraint):
                lowered = self.constraints(walker, trees)
            else:
                lowering = ObjectiveLowering(walker, non_negative, own_gram=not offset)
                lowered = lowering.lower(trees[0])
                Checker(m, self.leaves).objective(trees[0], lowered, non_negative)
        except Unrecognised as what:
            return replace(form, origin=str(what))
        except Mismatch as how:
            return replace(form, origin=f"a compiled form that failed its check ({how})")
        return replace(
            form,
            lowered=lowered if factor == 1 else lowered.times(factor),
            origin="compiled",
            on_norms=walker.on_norms,
            touched=form.touched | ({"residual"} if walker.assumes_no_offset else set()),
            needs_rows=self.leaves.residual in lowered.leaves(),
            tentative=walker.assumes_no_offset or lowered.form.shift is not None,
        )

    def record(self, term: Term) -> None:
        """Call a term that is not compiled yet. Any fault is reported when it comes into use."""
        self.model.touched.clear()
        with suppress(FormulationError):
            checked_parts(term, self.model)

    def constraints(self, walker: Walker, trees: Sequence[Any], *, apart: bool = False) -> Lowered:
        """Lower and check some constraints. See `ConstraintLowering.lower`."""
        lowering, checker = ConstraintLowering(walker), Checker(self.model, self.leaves)
        lowered = lowering.lower(trees, apart=apart)
        for piece, slacks in zip(lowered.pieces, lowering.sources, strict=False):
            assert isinstance(piece, Restriction)
            checker.conditions(piece, slacks)
        if lowering.absorbed:
            checker.bounds(lowering.absorbed, lowered.form)
        return lowered

    def written(self, term: Term, factor: float, given: ColumnForm | ProximalForm) -> Form:
        """Return a form that the user wrote, or refuse it if it is not the term's CVXPY form."""
        m, checker = self.model, Checker(self.model, self.leaves)
        lowered = Lowered(given) if isinstance(given, ColumnForm) else self._proximal(given)
        needs_rows = self.leaves.residual in lowered.leaves()
        m.touched.clear()
        try:
            stated = trees_of(term, m)
        except FormulationError:
            # A term may offer the fast form alone, and so do without the conic backend.
            stated = []
        if "graph" in m.touched:
            raise FormulationError(
                f"{term!r}: a hand-written form cannot hold m.edges or m.links. Delete it and let "
                "the expression be compiled"
            )
        trees = with_frozen_values(term, [tree for tree in stated if hasattr(tree, "variables")])
        own = {m.residual_variable.id, *(v.id for v in (m.scaled @ m.precision).variables())}
        # With variables of its own, the term's value is a minimum, which one point cannot show.
        plain = trees and all(v.id in own for tree in trees for v in tree.variables())
        with naming_term(term):
            try:
                if plain and isinstance(term, Constraint):
                    checker.bounds(trees, lowered.form)
                elif plain:
                    checker.objective(trees[0], lowered, np.zeros((m.N, m.design.D), dtype=bool))
                for piece in lowered.pieces:
                    assert isinstance(piece, Cost)
                    checker.prox(piece)
            except Mismatch as how:
                hook = "column_form" if isinstance(given, ColumnForm) else "proximal_form"
                raise FormulationError(
                    f"its {hook} is wrong: {how}. Mend it, or delete it and let the expression be "
                    "compiled"
                ) from None
        touched = frozenset(m.touched | ({"residual"} if needs_rows else set()))
        lowered = lowered.times(factor)
        parameters, origin = _parameters(trees), "hand-written"
        return Form(term, factor, lowered, origin, trees, {}, touched, parameters, needs_rows)

    def _proximal(self, given: ProximalForm) -> Lowered:
        leaf = self.leaves.residual if given.of == "residual" else self.leaves.coefficients
        function = UserFunction(given.value, given.prox, self.model.N, given.separable)
        weights = np.ones(self.model.N if given.separable else 1)
        return Lowered(pieces=[Cost(Affine.of(leaf), function, weights)])
