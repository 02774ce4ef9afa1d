import io
import json
import math
import pickle
import subprocess
import sys
import zipfile
from dataclasses import dataclass, fields, is_dataclass, replace

import numpy as np
import pandas as pd
import pytest

import cvxdag as cd
from cvxdag.backends.base import Evidence, Step
from cvxdag.data.source import Source
from cvxdag.results.result import load
from tests.fixtures.version1 import FOLDER, NAMES
from tests.graphs import AWKWARD, awkward_fit, learn, table


def assert_same(one, other):
    """Compare by reflection, so that a new field that is not stored fails here."""
    if isinstance(one, cd.Certificate) and one._formulation.columns:
        assert_same(one._formulation.columns, other._formulation.columns)
    if isinstance(one, cd.Design):
        assert (one.T, one.names) == (other.T, other.names)
    elif is_dataclass(one):
        assert type(one) is type(other)
        # These describe the table that was read, and a saved result holds no rows.
        unsaved = {"dates", "roles", "pinned"} if isinstance(one, Source) else set()
        for name in {field.name for field in fields(one)} - {"_formulation", "_point"} - unsaved:
            assert_same(getattr(one, name), getattr(other, name))
    elif isinstance(one, tuple) and all(isinstance(text, str) for text in one):
        assert other == one
    else:
        np.testing.assert_equal(other, one)


@pytest.fixture
def saved(tmp_path):
    awkward_fit().save(tmp_path / "fit")
    return tmp_path / "fit"


def rewrite(path, change=lambda document: None, members=None):
    with zipfile.ZipFile(path) as archive:
        content = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(content["result.json"])
    change(document)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (
            content | {"result.json": json.dumps(document)} | (members or {})
        ).items():
            archive.writestr(name, data)


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("N", "lags", "options"),
    [
        (1, 1, {}),
        (3, 0, {"intercept": False}),
        (8, 2, {"backend": "multipliers", "certify": True, "signed": True}),
        (4, 1, {"score": "unit-free", "standardize": True}),
    ],
)
def test_everything_survives_and_still_works(tmp_path, N, lags, options):
    data = table(N, lags=lags, names=AWKWARD).cumsum()
    result = learn(cd.read(data, difference=True, detrend=True), lags, **options)
    result.save(tmp_path / "no suffix")
    assert [path.name for path in tmp_path.iterdir()] == ["no suffix"]
    for copy in (load(tmp_path / "no suffix"), pickle.loads(pickle.dumps(result))):
        assert_same(result, copy)
        assert str(copy) == str(result)
        assert copy.certificate.verify()
        assert_same(result.prune(0.1), copy.prune(0.1))
        pd.testing.assert_frame_equal(copy.forecast(3), result.forecast(3))
        pd.testing.assert_frame_equal(copy.residuals(data), result.residuals())


def test_numbers_that_json_lacks_survive_in_strict_json(tmp_path):
    result = awkward_fit()
    odd = replace(
        result,
        certificate=replace(result.certificate, lower_bound=-math.inf, evidence=None),
        settings={"a": [math.inf, {"b": math.nan}], "text": "inf", "count": np.int64(3)},
        history=(Step(math.inf, 1.0, 2.0, -math.inf),),
    )
    odd.save(tmp_path / "odd")
    assert_same(odd, load(tmp_path / "odd"))
    with zipfile.ZipFile(tmp_path / "odd") as archive:
        json.loads(archive.read("result.json"), parse_constant=pytest.fail)


def test_what_a_file_lacks_is_said(tmp_path):
    @dataclass(frozen=True)
    class Mine(Evidence):
        kind = "mine"

        def recheck(self, columns, formulation):
            return 0.0

    result = awkward_fit()
    own = replace(
        result, certificate=replace(result.certificate, evidence=Mine(), _formulation=None)
    )
    with pytest.warns(UserWarning, match=r"Mine.*not saved"):
        own.save(tmp_path / "own")
    loaded = load(tmp_path / "own")
    assert "not saved" in loaded.notes[-1]
    assert not loaded.certificate.verify(result.problem)
    with pytest.raises(cd.FormulationError, match="not stored"):
        loaded.prune(0.1)
    with pytest.raises(cd.InputError, match=r"residuals\(data\)"):
        loaded.residuals()


def test_a_raised_claim_does_not_verify(saved):
    def halve(document):
        document["certificate"]["objective"] /= 2
        document["certificate"]["lower_bound"] /= 2

    assert load(saved).certificate.verify()
    rewrite(saved, halve)
    assert not load(saved).certificate.verify()


def test_damage_is_refused_or_harmless(saved):
    whole, rng, refused = saved.read_bytes(), np.random.default_rng(0), 0
    for length in (1, 4, 100, len(whole) // 2, len(whole) - 1):
        saved.write_bytes(whole[:length])
        with pytest.raises(cd.InputError, match="damaged or cut short"):
            load(saved)
    for place in rng.integers(len(whole), size=200):
        flipped = bytearray(whole)
        flipped[place] ^= 1 << rng.integers(8)
        saved.write_bytes(flipped)
        try:
            assert_same(awkward_fit(), load(saved))
        except cd.InputError:
            refused += 1
    assert refused > 100


@pytest.mark.parametrize(
    ("change", "members", "message"),
    [
        (lambda d: d.update(version=4), None, "newer cvxdag.*version 4"),
        (lambda d: d.update(format="other"), None, "not a saved cvxdag result"),
        (lambda d: d["certificate"]["evidence"].update(kind="later"), None, "'later'.*newer"),
        (lambda d: d["graph"].pop("noise"), None, "graph.noise' is missing"),
        (lambda d: d["names"].pop(), None, "damaged"),
        (lambda d: d.update(seconds="soon"), None, "seconds is not"),
        (lambda d: d["frame"]["restore"].update(log=[99]), None, "does not exist"),
        (len, {"graph/W.npy": npy(np.ones((7, 7)))}, "graph.W has a cycle"),
        (len, {"graph/W.npy": npy(np.array([print]))}, "not an array of numbers"),
    ],
)
def test_wrong_content_is_named(saved, change, members, message):
    rewrite(saved, change, members)
    with pytest.raises(cd.InputError, match=message):
        load(saved)


def test_foreign_files(tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "pickle").write_bytes(pickle.dumps([1]))
    np.savez(tmp_path / "arrays.npz", W=np.eye(2))
    messages = {"empty": "is empty", "pickle": "not a saved", "arrays.npz": "not a saved"}
    for name, message in (messages | {"absent": "Cannot be read", "": "Cannot be read"}).items():
        with pytest.raises(cd.InputError, match=message):
            load(tmp_path / name)


def test_a_failed_save_leaves_the_old_file(saved):
    old = saved.read_bytes()
    with pytest.raises(TypeError, match="settings/function"):
        replace(awkward_fit(), settings={"function": print}).save(saved)
    assert saved.read_bytes() == old


STALLING_SAVE = """
import sys
from numpy.lib import format
from cvxdag import load

def stall(stream, array, **options):
    stream.write(array.tobytes())
    print("writing", flush=True)
    sys.stdin.read()

format.write_array = stall
load(sys.argv[1]).save(sys.argv[1])
"""


def test_a_killed_save_leaves_the_old_file(saved):
    old, command = saved.read_bytes(), [sys.executable, "-c", STALLING_SAVE, saved]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        said = process.stdout.readline()
        process.kill()
    assert said.strip() == b"writing"
    assert saved.read_bytes() == old


@pytest.mark.parametrize(
    ("kind", "status", "objective", "edges", "forecast"),
    [
        ("subsets", "optimal", 0.00021809308118460026, 9, 179.17068260625007),
        ("log-det", "feasible", 1.2144085150203945, 9, 179.17068260625007),
        ("branches", "optimal", 0.00021809308118460026, 9, 179.17068260625007),
    ],
)
def test_version_1_files_load_for_ever(kind, status, objective, edges, forecast):
    """The numbers are those that were printed when the files were made."""
    result = load(FOLDER / f"version1-{kind}.cvxdag")
    assert (list(result.names), result.lags, result.certificate.kind) == (NAMES, 2, kind)
    assert (result.status, result.objective, len(result.edges())) == (status, objective, edges)
    assert result.certificate.verify()
    assert result.forecast(3).iloc[-1, 0] == pytest.approx(forecast, rel=1e-12)
    assert np.array_equal(result.prune(0).W != 0, result.W != 0)


@pytest.mark.parametrize(
    ("kind", "status", "objective", "edges", "intercept"),
    [
        ("discovered", "optimal", 2.9951943741532756, 13, -0.000508542383053873),
        ("counts", "feasible", 1.5377294919765514, 1, -0.044961519033419384),
        ("likelihood", "optimal", 2.565494236846543, 11, -0.054700070822065405),
    ],
)
def test_version_2_files_load_for_ever(kind, status, objective, edges, intercept):
    """The numbers are those of the results from which the files were made."""
    result = load(FOLDER / f"version2-{kind}.cvxdag")
    assert (result.status, result.objective, len(result.edges())) == (status, objective, edges)
    assert result.graph.intercept[-1] == intercept
    if kind == "counts":
        with pytest.raises(cd.FormulationError, match="log of the mean"):
            result.forecast(1)
    else:
        assert result.certificate.verify()
    if kind == "discovered":
        last = result.forecast(3).iloc[-1]
        assert str(last.name) == "2020-02-20 03:00:00" and "agreement" in result.links()
        assert last.iloc[-1] == pytest.approx(5.900316358462403, rel=1e-12)
