import inspect
import io
import json
import os
import subprocess
import sys
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cvxdag as cd
from cvxdag.cli import main
from cvxdag.data import ReadOptions
from tests.series import fit, process

pytestmark = pytest.mark.filterwarnings("always::cvxdag.FitWarning")
DATA = process({("x", "y", 0): 0.7, ("y", "z", 1): 0.5}, 400, "xyz")


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    def edges(self):
        table = pd.read_csv(io.StringIO(self.out))
        return set(zip(table["cause"], table["effect"], table["lag"], strict=True))


@pytest.fixture
def cvxdag(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("d.csv", index=False)
    return lambda line, *more: Outcome(main([*line.split(), *more]), *capsys.readouterr())


def test_results_and_notes_go_to_their_own_streams(cvxdag):
    (DATA * [100, 1, 1]).to_csv("units.csv", index=False)
    done = cvxdag("learn units.csv --format json")
    assert done.code == 0 and json.loads(done.out)["lags"] == 1
    assert "Read as" in done.err and "warning: very different scales" in done.err
    assert cvxdag("learn d.csv -q").err == ""


def test_every_setting_has_a_flag(cvxdag):
    names = {*inspect.signature(cd.learn).parameters, *(f.name for f in fields(ReadOptions))}
    words = cvxdag("learn --help").out.replace(",", " ").split()
    assert {n for n in names if f"--{n.replace('_', '-')}" not in words} == {
        "data", "constraints", "reading"
    }  # fmt: skip


@pytest.mark.parametrize(
    ("flags", "edges"),
    [
        ("--lags auto --select ebic --max-lags 2", {("x", "y", 0), ("y", "z", 1)}),
        ("--columns y,x --signed", {("x", "y", 0)}),
        ("--forbid y,z --forbid x,z", {("x", "y", 0)}),
        ("--tier y --tier x --exclude z", {("y", "x", 0)}),
        ("--only-cause z --only-effect x", {("y", "x", 0)}),
        ("--lambda-w 9 --lambda-a 9 --require z,x,1", {("z", "x", 1)}),
    ],
)
def test_flags_reach_the_fit(cvxdag, flags, edges):
    assert cvxdag(f"learn d.csv --format csv {flags}").edges() == edges


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "COMMAND"),
        ("learn absent.csv", "absent.csv"),
        ("learn d.csv --lags -1", "--lags"),
        ("learn d.csv --lags 399", "Too few rows"),
        ("learn d.csv --lambda-w nan", "lambda_w"),
        ("learn d.csv --backend quick", "quick"),
        ("learn d.csv --columns x,q", "'q'"),
        ("learn d.csv --missing=-99,9", "one number or two"),
        ("learn d.csv --missing=a,,b", "empty"),
        ("learn d.csv --forbid x", "CAUSE,EFFECT"),
        ("learn d.csv --tier x", "two tiers"),
        ("learn d.csv --require x,y --require y,x", "x -> y -> x"),
        ("learn d.csv --out d.csv/inside", "--out cannot be written"),
        ("certify d.csv", "--candidate"),
        ("certify d.csv --candidate d.csv", "must be (3, 3)"),
        ("certify d.csv --candidate absent.npy", "absent.npy"),
        ("simulate -N 0", "N must"),
        ("simulate --out a.csv --truth ./a.csv", "same file"),
        ("simulate --out nowhere/a.csv", "cannot be written"),
    ],
)
def test_bad_input_exits_with_2(cvxdag, line, cause):
    done = cvxdag(line)
    assert (done.code, done.out) == (2, "") and cause in done.err


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_out_never_replaces_an_input(cvxdag, link):
    link("d.csv", "edges.csv")
    done = cvxdag("learn d.csv --out .")
    assert done.code == 2 and "overwrite" in done.err and "Read as" not in done.err


def test_a_saved_result_is_rechecked_alone_or_on_data(cvxdag):
    assert cvxdag("learn d.csv --lags 2 --signed --lambda-w 0.03 --out a/b").code == 0
    assert sorted(os.listdir("a/b")) == ["edges.csv", "report.html", "result.cvxdag"]
    alone = cvxdag("certify a/b/result.cvxdag")
    assert alone.code == 0 and "optimal" in alone.out and "yes" in alone.out
    again = cvxdag("certify d.csv --columns z,x,y --candidate a/b/result.cvxdag --gap 0 -q")
    assert (again.code, again.err) == (0, "") and "optimal" in again.out
    other = cvxdag("certify d.csv --candidate a/b/result.cvxdag --difference")
    assert "not the problem" in other.err
    assert cvxdag("certify d.csv --candidate a/b/edges.csv --gap 1e-5").code == 3

    saved = cd.load("a/b/result.cvxdag")
    replace(saved, certificate=replace(saved.certificate, W=saved.W / 2)).save("changed")
    fit(DATA).save("unproved")
    assert cvxdag("certify changed").code == cvxdag("certify unproved").code == 5


W, A = np.zeros((3, 3)), np.zeros((1, 3, 3))
W[0, 1], A[0, 1, 2] = 0.75, 0.5
CANDIDATES = {
    "ours": "cause,effect,lag,weight\nx,y,0,0.75\ny,z,1,0.5\n",
    "causalnex": "source,target,weight\nx_lag0,y_lag0,0.75\ny_lag1,z_lag0,0.5\n",
    "semicolons": "From;To;Lag;Effect\nx;y;0;0,75\ny;z;1;0,5\n",
    "plain": "0 0.75 0\n0 0 0\n0 0 0\n0 0 0\n0 0 0.5\n0 0 0\n",
    "labelled": ",z,y,x\nx,0,0.75,0\ny,0,0,0\nz,0,0,0\nz,0,0,0\ny,0.5,0,0\nx,0,0,0\n",
}


@pytest.mark.parametrize(
    "candidate", [*CANDIDATES, "both.npz", "W.npy --candidate A.npy", "turned.npy --transpose"]
)
def test_each_form_of_a_candidate_has_the_same_objective(cvxdag, candidate):
    for name, text in CANDIDATES.items():
        Path(name).write_text(text)
    np.savez("both", W=W, A=A)
    for name, array in {"W": W, "A": A, "turned": [W.T, A[0].T]}.items():
        np.save(name, array)
    X = DATA.to_numpy()
    loss = np.var(X[1:] - X[1:] @ W - X[:-1] @ A[0], axis=0).sum() / 2
    done = cvxdag(f"certify d.csv --lambda-w 0.1 --lambda-a 0.2 --candidate {candidate}")
    assert done.code == 0 and f"{loss + 0.075 + 0.1:.8g}" in done.out


@pytest.mark.parametrize(("row", "fault"), [("y,x,0.1", "x -> y -> x"), ("y,z,-1", "y -> z")])
def test_an_infeasible_candidate_is_named(cvxdag, row, fault):
    Path("g.csv").write_text(f"cause,effect,weight\nx,y,0.5\n{row}\n")
    done = cvxdag("certify d.csv --candidate g.csv")
    assert done.code == 4 and fault in done.out


def test_simulate_writes_the_simulation_exactly(cvxdag):
    truth = cd.simulate(4, 50, 1, noise_scale=(1, 2), seed=3)
    line = "simulate -N 4 -T 50 --lags 1 --noise-scale 1 2 --seed 3"
    printed = cvxdag(f"{line} --truth t.csv").out
    assert (np.loadtxt(io.StringIO(printed), delimiter=",", skiprows=1) == truth.data).all()
    assert (cd.exports.read_edges("t.csv", truth.names, 1)[0] == truth.W).all()
    assert cvxdag(f"{line} --out s.npy").out == "" and (np.load("s.npy") == truth.data).all()


def test_demo_and_version(cvxdag):
    done = cvxdag("demo")
    assert done.code == 0 and "optimal" in done.out and "F1: 1.00" in done.out
    assert cvxdag("--version").out == f"cvxdag {cd.__version__}\n"


def test_ctrl_c_before_any_graph(cvxdag, monkeypatch):
    def interrupted(*data, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr("cvxdag.cli.settings.read", interrupted)
    assert cvxdag("learn d.csv") == Outcome(130, "", "cvxdag: interrupted\n")


def test_help_imports_nothing_heavy():
    code = "import sys, cvxdag.cli as c; c.main(['learn', '-h']); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_a_closed_pipe_is_quiet():
    command = [sys.executable, "-m", "cvxdag", "simulate", "-N", "20"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        child.stdout.close()
        assert (child.stderr.read(), child.wait()) == (b"", 141)


@pytest.mark.parametrize(("format", "shown"), [("table", rb"\u6e29"), ("csv", "温".encode())])
def test_standard_input_and_an_ascii_terminal(monkeypatch, format, shown):
    content = DATA.rename(columns={"x": "温"}).to_csv(index=False).encode()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    assert main(["learn", "-", "--format", format]) == 0 and shown in sys.stdout.buffer.getvalue()


@pytest.mark.parametrize(
    ("pattern", "lags", "name"),
    [
        ("us_macro/*.csv", 2, "realgdp"),
        ("sachs/*.continuous.txt", 0, "raf"),
        ("lingam_var/*.csv", 1, "x4"),
        ("feedback_fmri/sim-*", 1, "X5"),
    ],
)
def test_public_data_runs_as_published(public_data, cvxdag, pattern, lags, name):
    done = cvxdag(f"learn --lags {lags}", *map(str, sorted(public_data.glob(pattern))))
    assert done.code == 0 and any(name in row and "->" in row for row in done.out.splitlines())
