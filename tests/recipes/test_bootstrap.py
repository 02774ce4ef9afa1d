import signal

import numpy as np
import pytest

import cvxdag as cd
from cvxdag.recipes.bootstrap import Blocks, Residuals
from tests.benchmarks.bootstrap import coverage
from tests.series import fit, noise, process

EFFECTS = {("x", "y", 0): 0.7, ("y", "z", 1): 0.5}


@pytest.fixture(scope="module")
def result():
    return fit(process(EFFECTS, 300, "xyz"))


@pytest.mark.parametrize("method", ["residual", "block"])
def test_intervals_cover_the_truth(method):
    covered = coverage(method, repeats=8, draws=19, N=21, T=1000)
    assert len(covered) > 400 and 0.85 <= covered.mean() <= 0.95


@pytest.mark.parametrize("method", ["residual", "block"])
def test_an_interval_has_the_width_of_the_textbook_one(method):
    data = process({("x", "y", 1): 0.8}, 1000) * [1e-6, 1e6] + [5e-6, -7e6]
    result = fit(data, standardize=True)
    edge, sample = result.edges().iloc[0], cd.bootstrap(result, 150, method=method, level=0.8)
    ends = sample.edges().loc[lambda e: e.weight != 0, ["lower", "upper"]].iloc[0]
    assert ((ends - edge.weight) / edge.std_error).tolist() == pytest.approx([-1.28, 1.28], abs=0.4)


def test_any_number_of_workers_gives_one_answer(result):
    one, three = (cd.bootstrap(result, 10, n_jobs=n).edges() for n in (1, 3))
    assert one.equals(three)


def test_a_direction_that_the_data_cannot_decide_is_split():
    data = noise(400).add(noise(400, "f", 5)["f"], axis=0)
    sample = cd.bootstrap(fit(data / data.std(), 0), 40, method="block")
    edges = sample.edges()
    assert len(edges) == 2 and edges["frequency"].min() > 0.2
    assert (edges["frequency"] + edges["reverse_frequency"]).tolist() == pytest.approx([1, 1])
    assert len(sample.edges(min_frequency=0.9)) == 1


def test_blocks_stay_inside_recordings_and_favour_no_row():
    design = fit([noise(n, seed=n) for n in (3, 41, 81)]).problem.design
    recording, generator = np.repeat([0, 1, 2], [2, 40, 80]), np.random.default_rng(0)
    origins = np.array([Blocks(design, 10).draw(generator)[1] for _ in range(2000)])
    first_block = origins[recording[origins[:, 0]] > 0, :10]
    assert (recording[first_block] == recording[first_block[:, :1]]).all()
    assert set(np.diff(first_block).ravel()) == {1, -39, -79}
    assert np.bincount(origins.ravel()) / 2000 == pytest.approx(1, abs=0.12)


def test_simulated_windows_chain_and_restart_with_each_recording():
    result = fit([process(EFFECTS, n, "xyz", n) + 9 for n in (50, 80)], 2)
    design = result.problem.design
    rows = Residuals(design, result.graph).draw(np.random.default_rng(0))[0] + design.mean
    chained = np.isclose(rows[1:, 3:], rows[:-1, :6]).all(axis=1)
    assert np.flatnonzero(~chained).tolist() == [47]
    assert rows[48, 3:] == pytest.approx((design.rows() + design.mean)[48, 3:])
    assert rows.mean() == pytest.approx(9, abs=0.4)


@pytest.mark.parametrize("score", ["unit-free", "huber"])
def test_draws_keep_the_formulation(score):
    known = [cd.Forbid("x", "y"), cd.Require("z", "x", 1)]
    sample = cd.bootstrap(fit(process(EFFECTS, 200, "xyz"), score=score, constraints=known), 4)
    assert sample.frequency[:, 0, 1].max() == 0 and sample.frequency[1, 2, 0] == 1


@pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")
@pytest.mark.parametrize("method", ["residual", "block"])
def test_rows_keep_their_weights(method):
    data = process({("x", "y", 0): 0.7}, 400)
    data.loc[:39, "y"] += 300
    objective = cd.WeightedLeastSquares(rows=np.arange(400) >= 40) + cd.L1(0.02, 0)
    sample = cd.bootstrap(cd.Problem(data, 0, objective=objective).solve(), 12, method=method)
    assert 0.5 < sample.lower[0, 0, 1] < sample.upper[0, 0, 1] < 0.9


def test_graphs_without_edges_or_stability():
    assert cd.bootstrap(fit(noise(50, "x"), 0), 3).edges().empty
    sample = cd.bootstrap(fit(process({("x", "x", 1): 1.01}, 800)), 5)
    assert sample.lower[1, 0, 0] == pytest.approx(1.01, abs=0.01)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_draw_may_miss_the_only_event_of_a_series():
    data = process({("x", "y", 0): 0.7}, 200).assign(event=lambda d: 14.0 * (d.index == 50))
    sample = cd.bootstrap(fit(data), 12, method="block")
    assert np.isfinite(sample.upper).all() and sample.frequency[0, 0, 1] > 0.5


def test_ctrl_c_ends_all_draws(result, monkeypatch):
    calls, solve = [], cd.Multipliers.solve

    def interrupted(self, problem, run):
        calls.append(signal.raise_signal(signal.SIGINT))
        return solve(self, problem, run)

    monkeypatch.setattr(cd.Multipliers, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        cd.bootstrap(result, 50, n_jobs=1)
    assert len(calls) == 1


@pytest.mark.parametrize(
    "bad",
    [{"draws": 0}, {"draws": 2.5}, {"level": 90}, {"method": "wild"}, {"block_length": 5},
     {"seed": -1}, {"n_jobs": 0}],
)  # fmt: skip
def test_impossible_settings(result, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        cd.bootstrap(result, **bad)


def test_a_loaded_result_has_nothing_to_resample(result, tmp_path):
    result.save(tmp_path / "saved")
    with pytest.raises(ValueError, match="fit the data again"):
        cd.bootstrap(cd.load(tmp_path / "saved"))
