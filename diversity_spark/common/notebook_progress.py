"""A progress bar under a notebook's cell, shown during a long run."""

import html
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from diversity_spark.common import progress

# Short runs show nothing. Each update is a message to the browser.
_AFTER_SECONDS, _EVERY_SECONDS = 1.5, 0.5


@contextmanager
def showing_progress() -> Iterator[None]:
    """Outside a notebook it does nothing. The bar is gone when the block ends."""
    ipython = sys.modules.get("IPython")
    # Only a notebook's shell has a kernel. Another thread, such as foreachBatch's, has no cell.
    in_cell = threading.current_thread() is threading.main_thread()
    if not (ipython and in_cell and hasattr(ipython.get_ipython(), "kernel")):
        yield
        return
    progress.announce("Starting")
    ended = threading.Event()
    painter = threading.Thread(target=_paint, args=(ended,), daemon=True)
    painter.start()
    try:
        yield
    finally:
        ended.set()
        painter.join()


def _paint(ended: threading.Event) -> None:
    started, display = time.monotonic(), sys.modules["IPython.display"].display
    if ended.wait(_AFTER_SECONDS):
        return
    handle = display(_bar(started), raw=True, display_id=True)
    while not ended.wait(_EVERY_SECONDS):
        handle.update(_bar(started), raw=True)
    handle.update({"text/plain": "", "text/html": ""}, raw=True)


def _bar(started: float) -> dict[str, str]:
    label, done, total = progress.current()
    text = f"{progress.described(label, done, total)} ({time.monotonic() - started:.0f} s)"
    filled = f' value="{done}" max="{total}"' if total > 1 else ""
    return {"text/plain": text, "text/html": f"<progress{filled}></progress> {html.escape(text)}"}
