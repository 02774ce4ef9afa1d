import threading
from concurrent.futures import ThreadPoolExecutor

from cvxdag.core.caching import cached_property


def test_instances_compute_at_the_same_time_and_only_once():
    meeting = threading.Barrier(2, timeout=10)

    class Waiting:
        @cached_property
        def place(self):
            return meeting.wait()

    pair = Waiting(), Waiting()
    with ThreadPoolExecutor(2) as pool:
        places = list(pool.map(lambda one: one.place, pair))
    assert sorted(places) == [0, 1] and [one.place for one in pair] == places
