"""Stops real runs at every step of a save. Run as a program, it prints what each one left.

Each run is a fork of this process, which spares it the seconds that starting up takes.
"""

import itertools
import json
import os
import resource
import shutil
import signal
import sys
import time
from pathlib import Path

from diversity_spark import InputError, StreamSelector
from tests.verbs.stream.days import write_day


def run(source="in"):
    StreamSelector(k=3, state="state").update(source)


def forked(prepare, work=run):
    if pid := os.fork():
        return pid
    status = 1
    try:
        prepare()
        work()
        status = 0
    finally:
        os._exit(status)


def status_of(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def rows_saved():
    try:
        summary = StreamSelector.load("state")._state_store.state
    except InputError as error:
        return 0 if "There is no state" in str(error) else str(error)
    return summary.tally.rows


def outcome(start, prepare, meanwhile=lambda pid: None):
    """A run's exit status, the rows saved after it and after a retry, and the files then there."""
    shutil.rmtree("state", ignore_errors=True)
    shutil.copytree(start, "state")
    meanwhile(pid := forked(prepare))
    status, left = status_of(pid), rows_saved()
    run()
    return status, left, rows_saved(), len(os.listdir("state"))


def kill_at(step):
    steps = itertools.count()

    def watch(frame, event, function):
        if event != "c_return":
            return
        on_disk = (
            function in (os.fsync, os.replace) or function.__qualname__ == "BufferedWriter.write"
        )
        if on_disk and next(steps) == step:
            os.kill(os.getpid(), signal.SIGKILL)

    return lambda: sys.setprofile(watch)


def kills(start):
    for step in itertools.count():
        yield (found := outcome(start, kill_at(step)))
        if found[0] == 0:
            return


def kill_after(seconds):
    return lambda pid: (time.sleep(seconds), os.kill(pid, signal.SIGKILL))


def room_for(size):
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def race():
    shutil.rmtree("state")
    paths = [write_day("more", number) for number in range(6)]
    pids = [forked(lambda: None, lambda path=path: run(path)) for path in paths * 2]
    seen = {rows_saved() for _ in range(20)}
    return {"statuses": list(map(status_of, pids)), "seen": list(seen), "rows": rows_saved()}


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    Path("nothing").mkdir()
    write_day("in", 0)
    run()
    shutil.copytree("state", "one-day")
    write_day("in", 1)
    run()
    started = time.perf_counter()
    outcome("one-day", lambda: None)
    delays = [(time.perf_counter() - started) * n / 8 for n in range(8)]
    found = {
        "first save": list(kills("nothing")),
        "later save": list(kills("one-day")),
        "from outside": [outcome("one-day", lambda: None, kill_after(delay)) for delay in delays],
        "full disk": [outcome("one-day", room_for(size)) for size in (0, 1000, 28_000, 10**6)],
        "race": race(),
    }
    print(json.dumps(found))
