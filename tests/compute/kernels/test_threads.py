import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from diversity_spark.compute.kernels.threads import SpareThreads, lending, spread


@pytest.fixture
def pool():
    with ThreadPoolExecutor(2) as threads:
        yield threads


def test_parts_go_to_other_threads_only_once_a_core_is_idle(pool):
    caller, done = threading.current_thread(), []

    def work(part):
        done.append(part)
        return part, threading.current_thread() is caller

    with lending(SpareThreads(pool, lambda: len(done) >= 3)):
        results = spread(work, range(7))
    assert results == [(part, part < 3) for part in range(7)]


def test_without_spare_threads_the_caller_does_every_part():
    threads = spread(lambda part: threading.current_thread(), range(3))
    assert threads == [threading.current_thread()] * 3


def test_a_part_in_the_pool_does_its_own_parts(pool):
    def work(part):
        own = threading.current_thread()
        return spread(lambda _: threading.current_thread() is own, range(2))

    with lending(SpareThreads(pool, lambda: True)):
        assert spread(work, range(4)) == [[True, True]] * 4
