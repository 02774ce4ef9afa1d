"""Random terms are solved as plain CVXPY solves them, and are drawn from all that CVXPY has."""

import cvxpy as cp
import pytest
from cvxpy.atoms.atom import Atom

from cvxdag.model.compiler.trees import nodes
from tests.random_terms import atoms

pytestmark = pytest.mark.filterwarnings("ignore")


def descendants(kind):
    for child in kind.__subclasses__():
        if child.__module__.startswith("cvxpy."):
            yield child.__name__
        yield from descendants(child)


def test_all_that_cvxpy_has_is_drawn_or_left_out_for_a_reason():
    drawn = {name for keywords in atoms.ATTRIBUTES for name in keywords}
    for table in (atoms.MAPS, atoms.ATOMS, atoms.CONES):
        for name in table:
            trees = [atoms.use(table, name, cp.Variable((4, 3)), k) for k in range(6)]
            assert all(tree.is_dcp() for tree in trees), name
            drawn |= {name} | {kind.__name__ for n in nodes(*trees) for kind in type(n).__mro__}
    offered = {name for name, value in vars(cp.atoms).items() if callable(value)}
    offered |= {*descendants(Atom), *descendants(cp.Constraint), *cp.Variable().attributes}
    assert offered - drawn - set(" ".join(atoms.LEFT_OUT.values()).split()) == set()
