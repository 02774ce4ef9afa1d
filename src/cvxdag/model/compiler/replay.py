"""A user's term is called once. Every later use gets those trees, in the variables of its model.

Only a term that depends on the rows or on the sizes is called again for other data, as in a
bootstrap. It must then first give its old trees on the old data.
"""

import numbers
from copy import deepcopy
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.lin_ops.lin_utils import get_id
from scipy import sparse

from cvxdag.errors import FormulationError
from cvxdag.model.compiler.trees import Atom, nodes, substituted
from cvxdag.model.terms.base import Constraint, Term
from cvxdag.model.terms.statement import ON_ROWS, ON_USE, Record, copied
from cvxdag.model.terms.variables import Model


def trees_of(term: Term, m: Model) -> list[Any]:
    """Return a term's expression, or its constraints, as it was stated."""
    statement = term._statement
    if statement is None or term._is_built_in:
        return _called(term, m)
    record = statement.record
    if record is not None and _serves(record, m):
        if m.symbolic and record.design is not m.design:
            statement.record = _moved(record, m)
            return statement.record.trees
        return _replayed(record, m, record.private)
    if record is not None:
        _refuse_changed(term, record)
    if not m.symbolic or (record is not None and record.design is m.design):
        return _called(term, m)
    # The first call is on the user's own object, which may keep variables that it makes.
    first = statement.source if record is None and statement.source is not None else term
    statement.record = _recorded(first, m)
    vars(term).update({name: x for name, x in vars(first).items() if name not in vars(term)})
    return statement.record.trees


def _called(term: Any, m: Model) -> list[Any]:
    return list(term.constraints(m)) if isinstance(term, Constraint) else [term.expression(m)]


def _replayed(record: Record, m: Model, private: list[cp.Variable]) -> list[Any]:
    m.touched |= record.touched
    old, new = [*record.variables, *record.private], [*m._variables(record.touched), *private]
    swaps = dict(zip(map(id, old), new, strict=True))
    return [substituted(tree, swaps) for tree in record.trees]


def _moved(record: Record, m: Model) -> Record:
    """Return a record for other rows. It gets its own variables, since fits may run in threads."""
    private = [deepcopy(variable) for variable in record.private]
    trees, variables = _replayed(record, m, private), m._variables(record.touched)
    changes = {"trees": trees, "variables": variables, "private": private, "last_id": get_id()}
    return replace(record, design=m.design, **changes)


class _Watched(Model):
    """A model that notes which of its attributes are `read`."""

    def __init__(self, m: Model, read: set[str]) -> None:
        self._watch = m, read

    def __getattribute__(self, name: str) -> Any:
        m, read = object.__getattribute__(self, "_watch")
        read.add(name)
        return getattr(m, name)


def _recorded(term: Term, m: Model) -> Record:
    read: set[str] = set()
    first_id, trees = get_id(), _called(term, _Watched(m, read))
    # CVXPY holds the user's own arrays, as constants and as indices.
    for node in nodes(*trees):
        if isinstance(node, cp.Constant | Atom):
            vars(node).update({name: copied(x) for name, x in vars(node).items() if name != "args"})
    kept = set(map(id, vars(term).values()))
    made = [x for x in nodes(*trees) if isinstance(x, cp.Variable) and x.id > first_id]
    return Record(
        design=m.design,
        fits_scale=m.fits_scale,
        trees=trees,
        variables=m._variables(m.touched),
        private=[variable for variable in made if id(variable) not in kept],
        read=frozenset(read),
        touched=frozenset(m.touched),
        last_id=get_id(),
    )


def _serves(record: Record, m: Model) -> bool:
    """Tell whether the term would give the same trees for this model, but for its variables."""
    old, new = record.design, m.design
    if (old.names, old.P, record.fits_scale) != (new.names, new.P, m.fits_scale):
        return False
    if record.read & ON_USE and not m.symbolic:
        return False
    same_length = old.T == new.T or not record.read & {"T", "residual"}
    return old is new or (same_length and not record.read & ON_ROWS)


def _refuse_changed(term: Term, record: Record) -> None:
    again = _called(term, Model(record.design, fits_scale=record.fits_scale, symbolic=True))
    if not _same(record.trees, again):
        raise FormulationError(
            "it has changed since the problem was stated, and must be called again here because it "
            "reads the data or the model's settings. Bind the values that it uses, as in "
            "lambda m, cap=cap: ..., and state the problem again"
        )


def _same(a: Any, b: Any) -> bool:
    """Compare two trees, or two parts of trees, but for the identity of their variables."""
    if a is b or isinstance(a, numbers.Number | np.ndarray) or sparse.issparse(a):
        return a is b or _same_numbers(a, b)
    if type(a) is not type(b):
        return False
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, cp.Variable):
        # A variable without a name is called var and a number.
        named_alike = a.name() == b.name() or all(x.name()[3:].isdigit() for x in (a, b))
        return a.shape == b.shape and named_alike
    if isinstance(a, cp.Parameter | cp.Constant):
        return (isinstance(a, cp.Parameter) and a.id == b.id) or _same(a.value, b.value)
    if isinstance(a, cp.Constraint):
        return _same(a.args, b.args)
    if isinstance(a, Atom):
        return _same(a.args, b.args) and _same(a.get_data(), b.get_data())
    return bool(a == b)


def _same_numbers(a: Any, b: Any) -> bool:
    """Allow for the rounding of sums, which differs with the number of threads."""
    if b is None or np.shape(a) != np.shape(b) or sparse.issparse(a) != sparse.issparse(b):
        return False
    if sparse.issparse(a):
        return bool(abs(a - b).max() <= 1e-10 * abs(a).max())
    a, b = np.asarray(a, dtype=complex), np.asarray(b, dtype=complex)
    size = np.abs(a[np.isfinite(a)]).max(initial=0.0)
    return bool(np.allclose(a, b, rtol=1e-10, atol=1e-14 * size, equal_nan=True))
