"""What a term is: a CVXPY form, and whatever faster forms it can offer besides."""

import inspect
import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.lazy import cp
from cvxdag.data import Design
from cvxdag.errors import FormulationError
from cvxdag.model.lasso.problem import ColumnForm
from cvxdag.model.terms.parameters import (
    PLACEHOLDER,
    is_expression,
    let_parameters_scale,
    parameters_in,
    present_value,
)
from cvxdag.model.terms.printing import show_function, show_value
from cvxdag.model.terms.statement import (
    ON_ROWS,
    ON_USE,
    LostFunction,
    PackedFunction,
    Statement,
    copied,
)

if TYPE_CHECKING:
    from cvxdag.model.terms.variables import Model

_signature: Callable[[Any], inspect.Signature] = lru_cache(inspect.signature)


@dataclass(frozen=True, kw_only=True)
class ProximalForm:
    """A convex function f that the first-order path can take.

    Attributes
    ----------
    of : {"residual", "coefficients"}
        Its argument: the residual (T, N), or W stacked above A (N·(P + 1), N).
    value : callable
        ``value(X)`` is f(X).
    prox : callable
        ``prox(X, step)`` minimises ``step·f(Y) + ‖Y − X‖²/2`` over Y.
    separable : bool
        Whether f is a sum over the targets of a residual, or over the pairs (cause, effect) of
        the coefficients. `value` then returns one number for each target, and `step` is an array
        that broadcasts against X and is constant within each part. The path uses that to follow
        each series' unit, and to try many changes of the ordering at once.
    """

    of: Literal["residual", "coefficients"]
    value: Callable[[Floats], Floats | float]
    prox: Callable[[Floats, Any], Floats]
    separable: bool = False


class Term:
    """What penalties and constraints share. A term prints as its constructor was called."""

    # The values, by `id`, that a result's copy of the term keeps for its Parameters.
    _frozen: Mapping[int, Any] = {}
    _placeholder = PLACEHOLDER
    # Whether this copy of the term stands for its convex part alone.
    _graph_left_out = False
    # A factor that the term shares with the score, as in ``2 * (score + term)``.
    _shared_factor = 1.0
    # A formulation holds copies of the terms that it was given, each with its statement.
    _statement: Statement | None = None

    def _with(self, **changes: Any) -> Self:
        """Return a copy with some attributes changed."""
        other = object.__new__(type(self))
        Term.__setstate__(other, self._attributes() | changes)
        return other

    def _attributes(self) -> dict[str, Any]:
        """Return the instance's attributes, with those that a subclass keeps in slots."""
        state = object.__getstate__(self)
        return vars(self) | (state[1] if isinstance(state, tuple) else {})

    def _stated(self, design: Design, *, afresh: bool = False) -> Self:
        """Return a copy for one design, which later changes to the user's objects do not reach.

        A term that was stated before keeps what it said then, unless it is stated `afresh`.
        """
        earlier = self._statement
        if earlier is not None and earlier.design is design and not afresh:
            return self
        afresh = afresh or self._follows_rows
        lost = isinstance(getattr(self, "function", None), LostFunction)
        record = earlier.record if earlier is not None and (lost or not afresh) else None
        statement = Statement(design, self, record)
        return self._with(**copied(self._attributes()) | {"_statement": statement})

    @property
    def _follows_rows(self) -> bool:
        """Whether `resampled` may have changed the term for other rows."""
        return getattr(type(self), "resampled", Penalty.resampled) is not Penalty.resampled

    @property
    def _is_built_in(self) -> bool:
        """Whether its CVXPY form follows from its settings alone."""
        ours = type(self).__module__.startswith("cvxdag.")
        return ours and getattr(self, "function", None) is None

    @property
    def _original(self) -> "Term":
        """The user's own object, of which this may be a stated copy."""
        source = self._statement.source if self._statement else None
        return self if source is None else source._original

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Term) and self._original is other._original

    def __hash__(self) -> int:
        return id(self._original)

    def __copy__(self) -> Self:
        return self._with()

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)

    def __getstate__(self) -> dict[str, Any]:
        if self._statement is None:
            return self._attributes()
        record = self._statement.record
        needed = record is None or bool(record.read & (ON_ROWS | ON_USE))
        return {
            name: PackedFunction(value, show_function(value), needed or name != "function")
            if inspect.isfunction(value) or (name == "function" and callable(value))
            else value
            for name, value in self._attributes().items()
        }

    def _parameters(self) -> list[Any]:
        """Return the Parameters among the term's settings, and among those of the terms inside."""
        settings = [value for value in vars(self).values() if not self._frozen]
        inner = [x for value in settings for x in (value if isinstance(value, tuple) else [value])]
        return parameters_in(*settings) + [
            p for x in inner if isinstance(x, Term) for p in x._parameters()
        ]

    def _resolved(self) -> Self:
        """Return a built-in term with the present values of its Parameters, checked as numbers."""
        if not (
            type(self).__module__.startswith("cvxdag.") and parameters_in(*vars(self).values())
        ):
            return self
        names = _signature(type(self)).parameters
        values = {name: present_value(getattr(self, name), self._placeholder) for name in names}
        return self._with(**vars(type(self)(**values)))

    def column_form(self, design: Design) -> ColumnForm | None:
        """Return the term as arrays, if it is part of a lasso on the Gram matrix.

        Parameters
        ----------
        design : Design
            The data.
        """
        return None

    def __repr__(self) -> str:
        shown = []
        for name, parameter in _signature(type(self)).parameters.items():
            if not hasattr(self, name):
                continue
            value = getattr(self, name)
            if parameter.kind is parameter.VAR_POSITIONAL:
                shown += [show_value(item) for item in value]
            elif name == "function" and value is not None:
                shown.append(show_function(value))
            elif parameter.default is parameter.empty and parameter.kind != parameter.KEYWORD_ONLY:
                shown.append(show_value(value))
            elif show_value(value) != show_value(parameter.default):
                shown.append(f"{name}={show_value(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"


class _FunctionTerm(Term):
    """A term whose CVXPY form is a function of the model, unless a subclass supplies it."""

    function: "Callable[[Model], Any] | None" = None

    def __init__(self, function: "Callable[[Model], Any] | None" = None) -> None:
        if function is not None and not callable(function):
            raise FormulationError(
                f"{type(self).__name__} takes a function of the model, as in lambda m: ..., "
                f"not {function!r}"
            )
        self.function = function

    def _call(self, m: "Model", hook: str) -> Any:
        if self.function is None:
            raise FormulationError(f"it needs a function of the model, or its own {hook}(m)")
        return self.function(m)


class Penalty(_FunctionTerm):
    """A convex part of the objective: ``Penalty(lambda m: ...)``, or a subclass.

    Penalties add, and scale by numbers or CVXPY Parameters that are not negative. The refit of
    the reported graph leaves them out, but for those that read ``m.residual``: they are scores.

    Parameters
    ----------
    function : callable, optional
        From the `Model` to the term's CVXPY form. A subclass may leave it out.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvxdag as cd
    >>> data = cd.simulate(N=4, T=500, lags=1).data
    >>> hubs = cd.Penalty(lambda m: 0.1 * cp.sum(cp.norm(m.W, axis=1)))
    >>> cd.Problem(data, lags=1, objective=cd.LeastSquares() + hubs).solve().status
    'optimal'
    """

    def __setattr__(self, name: str, value: Any) -> None:
        # Every penalty sets an attribute before it can be multiplied, so the hook is there in time.
        let_parameters_scale(Penalty)
        super().__setattr__(name, value)

    def expression(self, m: "Model") -> "cp.Expression":
        """Return the term as a scalar, convex CVXPY expression.

        Parameters
        ----------
        m : Model
            The variables to write it in.
        """
        return self._call(m, "expression")

    def proximal_form(self, design: Design) -> ProximalForm | None:
        """Return the term's value and proximal operator, for the first-order path.

        Parameters
        ----------
        design : Design
            The data.
        """
        return None

    def resampled(self, origin: Ints) -> "Penalty":
        """Return the term for a bootstrap sample.

        Parameters
        ----------
        origin : (T,) array
            The window that each new one is drawn from. Index any weights of rows by it.
        """
        return self

    def summands(self) -> Iterator["Summand"]:
        """Yield the simple terms inside this one, each with its factor."""
        yield Summand(1.0, self)

    def __add__(self, other: object) -> "Penalty":
        if isinstance(other, Constraint):
            raise FormulationError(f"{other!r} is a constraint: list it under constraints=")
        if isinstance(other, Penalty):
            return Sum(self, other)
        # sum() starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    __radd__ = __add__

    def __mul__(self, factor: "float | cp.Expression") -> "Penalty":
        if is_expression(factor):
            if not (factor.is_constant() and factor.is_scalar()):  # type: ignore[union-attr]
                raise FormulationError(
                    f"{self!r} can be scaled by one number or Parameter, not {factor}"
                )
            return Scaled(factor, self)
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        if not 0 <= float(factor) < math.inf:
            raise FormulationError(f"{factor} * {self!r} is not convex: a factor must be 0 or more")
        return Scaled(float(factor), self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Penalty":
        return self * (1 / divisor)


class Score(Penalty):
    """A measure of misfit: ``Score(lambda m: ...)``, or a subclass. Refits keep it.

    Parameters
    ----------
    function : callable, optional
        From the `Model` to a scalar, convex CVXPY expression.

    Attributes
    ----------
    score_equivalent : bool or None
        Whether Markov-equivalent graphs fit equally well, so that some edges must be marked as
        undecided. None, the default, says so exactly for a Gaussian likelihood.
    """

    score_equivalent: bool | None = None

    def noise_spread(self, residual: Floats) -> Floats:
        """Return τ (N,) such that ``τ² G⁻¹ / T`` is the covariance of this score's estimates.

        Parameters
        ----------
        residual : (T, N) array
            What the fit leaves unexplained.
        """
        return np.sqrt(np.mean(residual**2, axis=0))


class Constraint(_FunctionTerm):
    """A convex restriction: ``Constraint(lambda m: ...)``, or a subclass.

    Parameters
    ----------
    function : callable, optional
        From the `Model` to the term's CVXPY form. A subclass may leave it out.
    """

    def constraints(self, m: "Model") -> "list[cp.Constraint]":
        """Return the term as CVXPY constraints.

        Parameters
        ----------
        m : Model
            The variables to write it in.
        """
        found = self._call(m, "constraints")
        return list(found) if isinstance(found, list | tuple) else [found]

    def conflict(self, design: Design, least: Floats) -> str | None:
        """Say why no point within the other terms' bounds can satisfy this one, if that is known.

        Parameters
        ----------
        design : Design
            The data.
        least : (N·(P + 1), N) array
            The point within those bounds that is nearest to zero.
        """
        return None


@dataclass(frozen=True)
class Summand:
    """A simple term of the objective, and the factor on it."""

    factor: float
    term: Penalty


class Sum(Penalty):
    """The result of ``a + b``."""

    def __init__(self, *terms: Penalty) -> None:
        self.terms = terms

    def _stated(self, design: Design, *, afresh: bool = False) -> Self:
        terms = tuple(term._stated(design, afresh=afresh) for term in self.terms)
        return self._with(terms=terms, _statement=Statement(design, self, None))

    def expression(self, m: "Model") -> "cp.Expression":
        return sum(term.expression(m) for term in self.terms)

    def summands(self) -> Iterator[Summand]:
        for term in self.terms:
            yield from term.summands()

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


class Scaled(Penalty):
    """The result of ``factor * term``."""

    def __init__(self, factor: "float | cp.Expression", term: Penalty) -> None:
        self.factor, self.term = factor, term

    def _stated(self, design: Design, *, afresh: bool = False) -> Self:
        term = self.term._stated(design, afresh=afresh)
        return self._with(term=term, _statement=Statement(design, self, None))

    def expression(self, m: "Model") -> "cp.Expression":
        return self.factor * self.term.expression(m)

    def summands(self) -> Iterator[Summand]:
        factor = float(np.sum(present_value(self.factor)))
        if not 0 <= float(factor) < math.inf:
            raise FormulationError(f"{self!r} is not convex: a factor must be 0 or more")
        parts = list(self.term.summands())
        shared = any(isinstance(part.term, Score) for part in parts)
        for part in parts:
            term = part.term
            if shared and not isinstance(term, Score):
                term = term._with(_shared_factor=factor * term._shared_factor)
            yield Summand(factor * part.factor, term)

    def __repr__(self) -> str:
        inner = f"({self.term!r})" if isinstance(self.term, Sum) else repr(self.term)
        return f"{np.sum(present_value(self.factor)):g} * {inner}"
