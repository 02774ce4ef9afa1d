"""Faults of the machine: killed writers, denied folders, damaged caches and limits on memory."""

import os
import subprocess
import sys
from pathlib import Path

import joblib
import pytest

from cvxdag.backends.run import Run
from cvxdag.cli.destinations import check_file
from cvxdag.core import atomic
from cvxdag.errors import InputError
from cvxdag.recipes.workers import parallel_map


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)


def test_the_next_write_removes_what_a_killed_one_left(tmp_path):
    target = tmp_path / "out"
    python(
        "import os; from cvxdag.core.atomic import replacing\n"
        f"with replacing({str(target)!r}): os._exit(1)"
    )
    assert len(os.listdir(tmp_path)) == 1 and not target.exists()
    with atomic.replacing(target) as stream:
        # A writer that is still alive keeps its file.
        atomic.write_text(target, "inner")
        stream.write(b"outer")
    assert os.listdir(tmp_path) == ["out"] and target.read_text() == "outer"


def test_a_denied_folder_is_tried_once(tmp_path, monkeypatch):
    tries = []

    def denied(*arguments, **keywords):
        tries.append(arguments)
        raise PermissionError(13, "Access is denied")

    with monkeypatch.context() as patch, pytest.raises(InputError, match="Access is denied"):
        patch.setattr(os, "open", denied)
        check_file("--out", tmp_path / "edges.csv")
    assert len(tries) == 1


def test_a_damaged_or_full_cache_of_kernels_stops_nothing(tmp_path, monkeypatch):
    from numba.core.caching import IndexDataCacheFile

    from cvxdag.kernels.compiler import kernel

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def fresh():
        def double(x):
            return 2 * x

        return kernel(double)

    assert fresh()(2) == 4
    for suffix, content in ("nbi", b""), ("nbc", b"\x80\x05junk"):
        (path,) = Path(tmp_path).rglob(f"*.{suffix}")
        path.write_bytes(content)
        assert fresh()(2) == 4
        mended = fresh()
        assert mended(2) == 4 and mended.stats.cache_hits

    def full(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "save", full)
    assert fresh()(1.5) == 3


@pytest.mark.filterwarnings("ignore:.*fork")
def test_the_multiprocessing_backend_of_joblib():
    with joblib.parallel_config("multiprocessing", n_jobs=2):
        # Workers must be able to import the task, so it is a built-in: slice(item, run).
        done = parallel_map(slice, [3, 1, 2], "work", Run(None), None)
    assert [one.start for one in done] == [3, 1, 2]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_limit_on_the_process_counts(limit):
    done = python(
        f"import resource as r; r.setrlimit(r.{limit}, (2**29, 2**29))\n"
        "from cvxdag.core.memory import available_memory; print(available_memory())"
    )
    assert 0 < int(done.stdout) < 2**29
