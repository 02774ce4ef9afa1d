import os
from pathlib import Path

# Test workers already fill the cores, and the matrices here are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

# The first example may have to compile kernels, and every run must try the same examples.
settings.register_profile(
    "cvxdag", deadline=None, derandomize=True, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("cvxdag")


def pytest_collection_modifyitems(items):
    """Leave the long runs of examples and random problems out of coverage, which slows them."""
    long = {"release", "random_terms", "sweep", "test_docs.py", "test_formulations.py"}
    long |= {"test_second_kind.py", "test_cluster.py", "test_intervals_cover_the_truth"}
    for item in items:
        if long & {*item.path.parts[-2:], item.originalname}:
            item.add_marker(pytest.mark.no_cover)


@pytest.fixture(scope="session")
def public_data():
    """The folder of the data sets that tests/benchmarks/public_data.py describes."""
    if "CVXDAG_PUBLIC_DATA" not in os.environ:
        pytest.skip("CVXDAG_PUBLIC_DATA names no folder of public data sets")
    return Path(os.environ["CVXDAG_PUBLIC_DATA"]).resolve()


@pytest.fixture
def own_backends(monkeypatch):
    """Forget the backends that a test registers."""
    from cvxdag.backends import choice

    monkeypatch.setattr(choice, "_registered", {})
