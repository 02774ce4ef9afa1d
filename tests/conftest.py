import os

# Test workers already fill the cores, and the matrices here are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from hypothesis import HealthCheck, settings

# The first example may have to compile kernels, and every run must try the same examples.
settings.register_profile(
    "cvxdag", deadline=None, derandomize=True, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("cvxdag")
