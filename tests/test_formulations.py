"""Every file of formulations/ runs, and its `problem` is solved exactly at four series."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cvxdag as cd
from tests.oracle import enumerate_optimum
from tests.sweep.cases import Case
from tests.sweep.counting import CountingOracle, Counts

FILES = sorted((Path(__file__).parents[1] / "formulations").glob("*.py"))
# That file shows a formulation which is wrong, and has no problem to solve.
EXEMPT = {"literal_logdet"}
# The terms of these hold an array with an entry for each row, so they are solved as they stand.
SIZED = {"interventions"}
# For the files that count edges: their limits among four series, as weights on the links and a cap.
LINK_LIMITS = {
    "bic": [],
    "river_tree": [(np.outer(row, np.ones(4)), 1) for row in np.eye(4)],
    "link_budget": [(np.ones((4, 4)), 3)],
}


def enumerate_supports(problem, X, limits):
    """Return the optimum of a problem with prices on its edges, over all supports."""
    N, D = problem.N, problem.design.D
    none = np.zeros((D, N))
    case = Case(
        X=X,
        lags=problem.P,
        intercept=True,
        shapes=(),
        score="likelihood" if problem.fits_scale else "least squares",
        series_weights=np.ones(N),
        row_weights=np.ones(problem.T),
        l1=none,
        ridge=none,
        lower=none + problem.lower.T,
        upper=none + problem.upper.T,
        terms=[],
        prior=none,
        written=(),
    )
    prices = none + problem.graph_form.prices[:, :D].T
    counts = Counts(prices, np.zeros((N, N)), [(none, *limit) for limit in limits], [], [])
    return CountingOracle(case, counts).optimum()


@pytest.mark.filterwarnings("ignore::cvxdag.errors.FitWarning")
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_file_runs_and_its_exact_answer_is_that_of_enumeration(path, capsys, own_backends):
    names = runpy.run_path(str(path), run_name="__main__")
    assert any(character.isdigit() for character in capsys.readouterr().out)
    if path.stem in EXEMPT:
        return
    small = stated = names["problem"]
    if path.stem not in SIZED:
        # With only 50 rows so few edges are worth their price that no limit would bind.
        X = stated.compiler.model.data[: 1000 if stated.graph_terms else 50, :4]
        small = cd.Problem(
            pd.DataFrame(X, columns=stated.names[:4]),
            stated.P,
            objective=stated.objective,
            constraints=stated.constraints,
            intercept=stated.design.intercept,
        )
    if small.graph_terms:
        result, best = small.solve("subsets"), enumerate_supports(small, X, LINK_LIMITS[path.stem])
    else:
        result = small.solve("conic" if small.columns is None else "subsets")
        best = enumerate_optimum(small)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(best, rel=2e-6)
