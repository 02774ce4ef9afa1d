"""Taking each term to its fastest form. Built-in column forms get there without CVXPY."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxdag.core.caching import cached_property
from cvxdag.data import Design
from cvxdag.errors import FormulationError
from cvxdag.model.compiler.forms import Form, Lowered
from cvxdag.model.compiler.functions import Exp, Function, Logistic
from cvxdag.model.compiler.leaves import is_shifted
from cvxdag.model.compiler.pieces import Cost
from cvxdag.model.lasso.problem import joint_bounds
from cvxdag.model.separable import SeparableProblem
from cvxdag.model.terms.base import Constraint, Summand, Term

if TYPE_CHECKING:
    from cvxdag.model.compiler.term import Compiler

_LINKS: dict[Function | None, str] = {Logistic(): "logit", Exp(): "log", None: "identity"}


def _defining_class(term: Term, hook: str) -> type | None:
    """Return the class that wrote a fast form, unless a subclass has rewritten the CVXPY form."""
    for kind in type(term).__mro__:
        if hook in vars(kind):
            return kind
        if "expression" in vars(kind) or "constraints" in vars(kind):
            break
    return None


class TermForms:
    """The `forms` of some summands, then those of some constraints."""

    def __init__(
        self, design: Design, summands: Sequence[Summand], constraints: Sequence[Constraint]
    ) -> None:
        self.design = design
        terms = [*((part.term, part.factor) for part in summands), *((c, 1.0) for c in constraints)]
        given = [self._ask(term, "column_form") for term, _ in terms]
        self.fits_scale = any(form is not None and form.likelihood for form in given)
        self.forms: list[Form] = []
        # The constraints go first, since the signs that they fix can simplify a penalty.
        for (term, factor), form in zip(terms[::-1], given[::-1], strict=True):
            self.forms.insert(0, self._form(term, factor, form))
        scores = [
            f.lowered.form for f in self.forms if f.lowered and f.lowered.form.gram is not None
        ]
        mixed = len({id(score.gram) for score in scores}) > 1 or any(
            "residual" in form.touched and not form.column_form for form in self.forms
        )
        for k, form in enumerate(self.forms if mixed and not self.fits_scale else []):
            gram = form.lowered.form.gram if form.lowered else None
            if form.tentative or not (gram is None or gram is design.gram):
                self.forms[k] = self._compiled(form.term, form.factor, offset=True)

    @cached_property
    def compiler(self) -> "Compiler":
        """The compiler of the terms. Asking for it imports CVXPY."""
        from cvxdag.model.compiler.term import Compiler

        return Compiler(self.design, self.fits_scale)

    def _ask(self, term: Term, hook: str, *more: Any) -> Any:
        try:
            return getattr(term, hook)(self.design, *more) if _defining_class(term, hook) else None
        except FormulationError as error:
            raise type(error)(f"{term!r}: {error}") from None

    def _form(self, term: Term, factor: float, given: Any) -> Form:
        if _defining_class(term, "_graph_form"):
            return Form(term, factor, Lowered(), "built in", touched=frozenset({"graph"}))
        author = _defining_class(term, "column_form")
        if given is not None and author.__module__.startswith("cvxdag."):
            lowered = Lowered(given if factor == 1 else given.times(factor))
            return Form(term, factor, lowered, "built in")
        if given is None and not isinstance(term, Constraint):
            given = self._ask(term, "proximal_form")
            given = None if self.fits_scale and given and given.of == "residual" else given
        if given is None:
            return self._compiled(term, factor)
        return self.compiler.written(term, factor, given)

    def _compiled(self, term: Term, factor: float, *, offset: bool = False) -> Form:
        N, D = self.design.N, self.design.D
        lower = joint_bounds([form.lowered.form for form in self.forms if form.lowered], D)[0]
        signs = np.broadcast_to(lower >= 0, (N, D))
        return self.compiler.compile(term, factor, signs, offset=offset)

    def add_graph_forms(self, rest: SeparableProblem) -> None:
        """Complete the built-in terms about the graph, whose defaults follow the `rest`."""
        for k, form in enumerate(self.forms):
            if _defining_class(form.term, "_graph_form"):
                graph = self._ask(form.term, "_graph_form", rest)
                self.forms[k] = replace(form, graph=graph.times(form.factor))

    def freeze(self) -> list[Form]:
        """Put the present values of all Parameters into the forms, for good, and return them."""
        for k, form in enumerate(self.forms):
            if form.parameters:
                from cvxdag.model.compiler.cvxpy_form import with_frozen_values

                values = {p.id: np.array(p.value) for p in form.parameters}
                term = form.term._with(_frozen={**form.term._frozen, **values})
                # Freezing replaces nodes whose ids are keys of `on_norms`, so compile afresh.
                if form.on_norms:
                    self.forms[k] = self._compiled(term, form.factor, offset=form.needs_rows)
                else:
                    trees = with_frozen_values(term, form.trees)
                    self.forms[k] = replace(form, term=term, trees=trees, parameters=())
        return self.forms

    def variables(self, forms: Sequence[Form]) -> dict[int, Any]:
        """Return the variables of some forms that are not the model's, by `id`."""
        found = {v.id: v for form in forms for tree in form.trees for v in tree.variables()}
        if not found:
            return found
        m = self.compiler.model
        ours = {id(v) for v in [*m.blocks, m.precision, m.residual_variable]}
        return {key: variable for key, variable in found.items() if id(variable) not in ours}

    def link(self) -> str:
        """Return `Formulation.link`. A score of the plain residual has the identity link."""
        links = set()
        for form in self.forms:
            if isinstance(form.term, Constraint) or not form.needs_rows:
                continue
            if form.lowered is None:
                links.add("unknown" if "data" in form.touched else "identity")
                continue
            leaves = self.compiler.leaves
            for piece in form.lowered.pieces:
                if leaves.residual in piece.argument.terms:
                    function = piece.function if isinstance(piece, Cost) else None
                    varies = np.ptp(piece.argument.constant) and is_shifted(
                        piece.argument, leaves, self.design
                    )
                    links.add(_LINKS.get(function, "unknown") if varies else "identity")
        return links.pop() if len(links) == 1 else "unknown" if links else "identity"
