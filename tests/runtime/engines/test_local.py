import threading
import time

from diversity_spark.compute.kernels.threads import spread
from diversity_spark.runtime.engines import local


def uses_other_threads():
    own = threading.current_thread()
    return any(spread(lambda _: threading.current_thread() is not own, range(2)))


def test_the_last_task_gets_the_core_that_another_has_left(monkeypatch):
    monkeypatch.setattr(local, "usable_cores", lambda: 2)
    both_running = threading.Barrier(2, timeout=60)

    def task(shard, items):
        while_busy = uses_other_threads()
        both_running.wait()
        if shard == 0:
            return while_busy
        deadline = time.monotonic() + 60
        while not uses_other_threads() and time.monotonic() < deadline:
            time.sleep(0.001)
        return while_busy, uses_other_threads()

    assert local.ThreadShards.of([[], []]).collect(task, "Testing") == [False, (False, True)]


def test_a_task_on_the_only_core_gets_no_other_threads(monkeypatch):
    monkeypatch.setattr(local, "usable_cores", lambda: 1)
    shards = local.ThreadShards.of([[]])
    assert shards.collect(lambda *_: uses_other_threads(), "Testing") == [False]
