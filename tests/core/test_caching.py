import threading
from concurrent.futures import ThreadPoolExecutor

from cvxdag.core.caching import cached_property


def test_an_override_may_build_on_the_value_of_its_parent():
    class Parent:
        size = cached_property(lambda self: 1)

    class Child(Parent):
        @cached_property
        def size(self):
            return super().size + 1

    child = Child()
    assert (child.size, child.size) == (2, 2)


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
