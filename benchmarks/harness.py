"""What every suite shares: its settings, timing, and the table that it prints."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
Report = dict[str, Any]

# A child inherits its parent's peak, so a small process stands between and reports the child's.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print("", resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


@dataclass(frozen=True)
class Settings:
    """`data` holds the outside data sets, `work` what suites generate, `only` filters cases."""

    data: Path | None
    work: Path
    only: str = ""

    def wants(self, case: str) -> bool:
        return self.only.casefold() in case.casefold()

    def outside(self, name: str) -> Path | None:
        """An outside file, or None with a line that says why its case is skipped."""
        if self.data and (self.data / name).exists():
            return self.data / name
        print(f"Skipped: {name} is absent; give its folder with --data.")
        return None


def timed(work: Callable[[], T], repeats: int = 1, span: float = 0.0) -> tuple[float, T]:
    """The fewest seconds of `repeats` runs, or of as many as fill `span`; and the last result."""
    times: list[float] = []
    while len(times) < repeats or sum(times) < span:
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return min(times), result


def output_and_peak(command: Sequence[str]) -> tuple[str, int]:
    """What a command prints, and the most bytes of memory that it holds."""
    printed = subprocess.check_output([sys.executable, "-c", _MEASURE, *command], text=True)
    output, _, peak = printed.rpartition(" ")
    return output, int(peak) * (1 if sys.platform == "darwin" else 1024)


def blas_environments() -> list[dict[str, str]]:
    """The environments in which to time a peer that multiplies with BLAS, for its best time."""
    # A pinned BLAS kernel makes faiss faster on some processors and slower on others.
    unpinned = {name: value for name, value in os.environ.items() if "OPENBLAS_" not in name}
    return [unpinned] if unpinned == os.environ else [unpinned, dict(os.environ)]


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


class Table:
    """A Markdown table, printed a row at a time as the results come in."""

    def __init__(self, title: str, columns: Sequence[str]) -> None:
        print(f"\n### {title}\n")
        self.row(*columns)
        print("|" + "---|" * len(columns), flush=True)

    def row(self, *cells: object) -> None:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
