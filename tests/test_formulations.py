"""Every file of formulations/ runs, and its `problem` is solved exactly at four series."""

import runpy
from pathlib import Path

import pandas as pd
import pytest

import cvxdag as cd
from tests.oracle import enumerate_optimum

FILES = sorted((Path(__file__).parents[1] / "formulations").glob("*.py"))
# That file shows a formulation which is wrong, and has no problem to solve.
EXEMPT = {"literal_logdet"}
# The terms of these hold an array with an entry for each row, so they are solved as they stand.
SIZED = {"interventions"}


@pytest.mark.filterwarnings("ignore::cvxdag.errors.FitWarning")
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_file_runs_and_its_exact_answer_is_that_of_enumeration(path, capsys, own_backends):
    names = runpy.run_path(str(path), run_name="__main__")
    assert any(character.isdigit() for character in capsys.readouterr().out)
    if path.stem in EXEMPT:
        return
    small = stated = names["problem"]
    if path.stem not in SIZED:
        small = cd.Problem(
            pd.DataFrame(stated.compiler.model.data[:50, :4], columns=stated.names[:4]),
            stated.P,
            objective=stated.objective,
            constraints=stated.constraints,
            intercept=stated.design.intercept,
        )
    result = small.solve("conic" if small.columns is None else "subsets")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(enumerate_optimum(small), rel=2e-6)
