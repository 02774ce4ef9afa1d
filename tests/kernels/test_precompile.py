import sys
from types import SimpleNamespace

import numpy as np
import pytest

import cvxdag as cd
from cvxdag.kernels import compiler, precompile as ahead


def test_fits_call_each_kernel_with_the_types_that_are_compiled_ahead():
    for score in ("least-squares", "unit-free"):
        assert cd.formulate(cd.simulate(14, 500).data, 2, score=score).solve().certificate.verify()
        cd.formulate(cd.simulate(70, 500).data, 2, score=score).solve()
    # Only `evaluate` calls this one, so it is not loaded where that came from the cache.
    ahead.build("bound")
    for name, (function, *arguments) in ahead.KERNELS.items():
        same_kind = [types for types in function.signatures if types[0] == arguments[0]]
        assert same_kind == [tuple(arguments)], name
        # Other kinds hold a GramLasso too, so only a first argument of that class counts.
        kinds = [str(types[0]) for types in function.signatures]
        assert sum(kind.startswith("GramLasso") for kind in kinds) <= 1, name


def test_the_second_process_fills_the_cache_and_ignores_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "numba.py").write_text("raise SystemExit(3)")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [path for path in sys.path if path])
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    assert ahead._second_process(["arrange"]).wait() == 0
    assert list((tmp_path / "cache").rglob("arrange.arrange_*.nbc"))


@pytest.mark.parametrize("threads", [1, 2])
def test_a_second_process_starts_only_with_a_core_for_it_and_may_fail(threads, monkeypatch):
    def fresh(x):
        return x + 1

    def refuse(names):
        asked.append(names)
        raise OSError

    asked, fresh.__module__ = [], "cvxdag.kernels"
    compiled = compiler.numba.njit(fresh)
    cached = SimpleNamespace(compile=compiled.compile, stats=SimpleNamespace(cache_path="there"))
    monkeypatch.setitem(ahead.KERNELS, "columns", (cached, ahead.float64))
    monkeypatch.setattr(ahead, "_second_process", refuse)
    monkeypatch.setattr(ahead, "thread_count", lambda: threads)
    for _ in range(2):
        ahead.prepare.__wrapped__(search=False)
    assert len(asked) == threads - 1
    assert compiled(np.float64(1)) == 2
