"""Draws and grids on two worker processes give the answer of this one."""

import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import pandas as pd
import psutil
import pytest

import cvxdag as cd
from tests.series import process

distributed = pytest.importorskip("distributed")
DATA = process({("x", "y", 0): 0.7, ("y", "z", 1): 0.5}, 300, "xyz")


def draws():
    return cd.bootstrap(cd.learn(DATA), 40).edges()


def grid():
    return pd.DataFrame(cd.learn(DATA, "auto", max_lags=2, select="cv").settings["penalty_path"])


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            # Even without a dashboard the scheduler opens an HTTP port, by default a fixed one.
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
        distributed.Client(cluster) as connected,
    ):
        yield connected


def stop_a_worker(client, finished):
    """Kill one of this cluster's workers once it has finished a task and holds another."""

    def busy(dask_worker):
        import os

        state = dask_worker.state
        return os.getpid() if state.executed_count > dask_worker.before and state.executing else 0

    while not finished.wait(0.002):
        if process_id := max(client.run(busy).values()):
            psutil.Process(process_id).kill()
            return True
    return False


@pytest.mark.parametrize("work", [draws, grid])
def test_a_cluster_gives_the_same_answer_even_if_a_worker_stops(client, work):
    expected = work()
    client.wait_for_workers(2)
    with joblib.parallel_config(backend="dask"):
        pd.testing.assert_frame_equal(work(), expected)
    client.run(lambda dask_worker: setattr(dask_worker, "before", dask_worker.state.executed_count))
    finished = threading.Event()
    with ThreadPoolExecutor(1) as pool, joblib.parallel_config(backend="dask"):
        stopped = pool.submit(stop_a_worker, client, finished)
        try:
            pd.testing.assert_frame_equal(work(), expected)
        finally:
            finished.set()
    assert stopped.result()
