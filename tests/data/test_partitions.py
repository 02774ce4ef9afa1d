import os
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from cvxdag.data import Design, read
from cvxdag.errors import InputError
from tests.data.support import assert_same_design, noise, said

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

FRAME = pd.DataFrame(noise(120, 3) + np.array([0, 1e3, 5]), columns=["a", "b", "c"])
FRAME.loc[[0, 41, 77], "b"] = np.nan
CUTS = [0, 0, 1, 2, 40, 40, 41, 43, 90, 119, 120, 120]
DAYS = pd.date_range("2024-01-01", periods=130).delete(np.r_[40:45, 60:65])


def partitioned(frame, cuts=CUTS):
    parts = [dask.delayed(frame[start:stop]) for start, stop in pairwise(cuts)]
    return dd.from_delayed(parts, meta=frame[:0])


@pytest.mark.parametrize(
    ("frame", "P", "options"),
    [
        (FRAME, 0, {}),
        (FRAME, 1, {"columns": ["c", "b"]}),
        (FRAME, 5, {}),
        (FRAME.set_axis(DAYS), 3, {}),
        (FRAME.assign(run=np.repeat(["u", "v", "w"], 40)), 2, {}),
        (FRAME.assign(date=DAYS[::-1]), 2, {}),
        (FRAME, 2, {"difference": True, "detrend": ["a"]}),
    ],
)
def test_windows_cross_empty_and_short_partitions(frame, P, options):
    with dask.config.set(scheduler="synchronous"):
        found = Design(read(partitioned(frame), **options), P, standardize=True)
        assert_same_design(found, Design(read(frame, **options), P, standardize=True))


def test_dask_frames_as_recordings():
    spread = dd.from_pandas(FRAME.dropna(), npartitions=3)
    assert_same_design(Design(read([spread, FRAME]), 2), Design(read([FRAME.dropna(), FRAME]), 2))


def test_gathering_is_said():
    assert said(read(partitioned(FRAME.assign(date=DAYS[::-1]))), "gathered in one process")


def test_a_late_stray_word_names_its_partition():
    frame = pd.DataFrame({"a": noise(6000).astype(str)})
    frame.loc[5503, "a"] = "oops"
    with pytest.raises(InputError, match="row 3 of partition 11"):
        Design(read(partitioned(frame, range(0, 6001, 500))), 1)


def test_two_workers_one_of_which_is_stopped(tmp_path):
    frame = pd.DataFrame(noise(4000, 3), columns=["a", "b", "c"])
    hold = tmp_path / "hold"

    def gate(part):
        (tmp_path / f"{os.getpid()}.ran").touch()
        while hold.exists() and part.index[0] >= 2000:
            (tmp_path / f"{os.getpid()}.waits").touch()
            time.sleep(0.02)
        return part

    spread = partitioned(frame, range(0, 4001, 250)).map_partitions(gate, meta=frame[:0])
    expected = Design(read(frame), 2)
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            local_directory=tmp_path,
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor(1) as thread,
    ):
        dataset = read(spread)
        assert_same_design(Design(dataset, 2), expected)
        assert {int(path.stem) for path in tmp_path.glob("*.ran")} == set(
            client.run(os.getpid).values()
        )

        hold.touch()
        try:
            running = thread.submit(Design, dataset, 2)
            deadline = time.monotonic() + 60
            while not (waiting := list(tmp_path.glob("*.waits"))) and time.monotonic() < deadline:
                time.sleep(0.02)
            busy = next(w for w in cluster.workers.values() if w.pid == int(waiting[0].stem))
            cluster.sync(busy.close, timeout=1)
            assert not running.done()
        finally:
            hold.unlink()
        assert_same_design(running.result(timeout=120), expected)
        assert len(client.nthreads()) == 1
