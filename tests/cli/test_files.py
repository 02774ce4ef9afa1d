"""The command that shows a reading, and the tables that a fit leaves in a folder."""

import numpy as np
import pandas as pd
import pytest

import cvxdag as cd
from cvxdag.cli import main
from cvxdag.recipes.discovery.preparation import Prepared

NAMES = ["air temp", "load, MW", 'a "b"', "=wind"]
TABLE = pd.DataFrame(np.asarray(cd.simulate(N=4, T=500, lags=1).data), columns=NAMES)


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("d.csv", index=False)


def test_read_prints_the_dataset(capsys):
    assert main(["read", "d.csv", "--exclude", "air temp"]) == 0
    assert capsys.readouterr().out == f"{cd.read('d.csv', exclude='air temp')}\n"


def test_a_refusal_points_to_read(capsys):
    TABLE.assign(date="2020-01-01").to_csv("d.csv", index=False)
    assert main(["learn", "d.csv", "--time", "date"]) == 2
    assert "cvxdag read" in capsys.readouterr().err


def test_margins_join_edges_and_are_named_when_a_later_fit_leaves_them(tmp_path, capsys):
    assert main(["learn", "d.csv", "--margins", "--out", "out"]) == 0
    edges, margins = (pd.read_csv(f"out/{name}.csv") for name in ("edges", "margins"))
    assert len(edges.merge(margins, on=["cause", "effect", "lag"])) == len(edges) > 0
    assert "not from this fit" not in capsys.readouterr().err
    assert main(["learn", "d.csv", "--out", "out"]) == 0
    assert "not from this fit, and left in out: margins.csv" in capsys.readouterr().err
    assert (tmp_path / "out" / "margins.csv").exists()


def test_discover_leaves_out_a_constant_and_warns_of_sparse_or_turned_data():
    prepared = Prepared.of(TABLE.assign(idle=0), {}, 1)
    assert prepared.dataset.names == tuple(NAMES) and prepared.options["exclude"] == ["idle"]
    assert [warning.series for warning in prepared.dataset.warnings] == [("idle",)]
    sparse = TABLE.assign(lab=TABLE["=wind"].where(np.arange(len(TABLE)) < 60) ** 2)
    assert Prepared.of(sparse, {}, 0).dataset.warnings[-1].options["exclude"] == ["lab"]
    turned = np.random.default_rng(0).normal(size=(8, 200))
    assert Prepared.of(turned, {}, 0).dataset.warnings[-1].options == {"transposed": True}
