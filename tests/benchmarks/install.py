"""Install the committed project outside the checkout in four ways, and run it as a user would.

It needs a package index, git and a POSIX system. Root may write to a read-only folder, so for root
the cache folders inside the installation are also blocked by plain files.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.benchmarks.measuring import Targets, timed

ROOT = Path(__file__).resolve().parents[2]


def call(*command, **options):
    done = subprocess.run(
        [str(word) for word in command], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stderr
    return done


def make_read_only(package):
    for folder in list(package.rglob("__pycache__")):
        call("rm", "-r", folder)
        folder.touch()
    call("chmod", "-R", "a-w", package)


def try_out(targets, folder, requirement, read_only):
    print(f"{requirement}{', read-only' if read_only else ''}", flush=True)
    call(sys.executable, "-m", "venv", folder / "venv")
    call(folder / "venv/bin/pip", "install", requirement)
    (package,) = folder.glob("venv/lib/*/site-packages/cvxdag")
    if read_only:
        make_read_only(package)
    home = {"HOME": str(folder), "XDG_CACHE_HOME": str(folder / "cache")}
    options = {"cwd": folder, "env": os.environ | home}
    tool = folder / "venv/bin/cvxdag"
    (cold, first), (warm, second) = (timed(call, tool, "demo", **options) for _ in range(2))
    assert "compiling" in first.stderr
    assert "compiling" not in second.stderr
    assert "optimal" in second.stdout
    (folder / "data.csv").write_text(call(tool, "simulate", "-N", 50, **options).stdout)
    # Fifty series need other kernels than the demo's six, so they get an empty cache of their own.
    fresh = options | {"env": options["env"] | {"NUMBA_CACHE_DIR": str(folder / "kernels")}}
    large = [timed(call, tool, "learn", "data.csv", **fresh)[0] for _ in range(2)]
    assert "cause" in call(tool, "learn", "data.csv", "--lags", 2, "--out", "out", **options).stdout
    assert (folder / "out/report.html").exists()
    targets.check(f"  seconds for the first demo (then {warm:.1f})", cold, most=12)
    targets.check("  seconds to compile for 50 series", large[0] - large[1], most=25)
    helping = min(timed(call, tool, "--help", **options)[0] for _ in range(3))
    targets.check("  seconds for --help", helping, most=0.5)
    call("chmod", "-R", "u+w", package)


if __name__ == "__main__":
    targets = Targets()
    with tempfile.TemporaryDirectory() as scratch:
        call(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", scratch, ROOT)
        (wheel,) = Path(scratch).glob("*.whl")
        ways = [(f"{wheel}", True), (f"{wheel}[all]", False)]
        url = "git+" + ROOT.as_uri().replace("//", "//localhost", 1)  # older pips need a host
        ways += [(url, False), (f"cvxdag[all] @ {url}", True)]
        for requirement, read_only in ways:
            with tempfile.TemporaryDirectory() as folder:
                try_out(targets, Path(folder), requirement, read_only)
    sys.exit(bool(targets.missed))
