"""Made-up jobs, and the process that runs them."""

import json
import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import IO, Any, Literal

import numpy as np

# Kernels depend on the width only up to a few dimensions, so this stands for any more.
WIDE = 48
BITS = "bits"


@dataclass(frozen=True)
class PointType:
    """What kernels are compiled for. `dtype` is "float32", "float64" or `BITS`."""

    metric: str
    width: int
    dtype: str

    def rows(self, count: int) -> np.ndarray:
        random = np.random.default_rng(0)
        if self.dtype == BITS:
            return np.packbits(random.random((count, 8 * self.width), np.float32) < 0.1, axis=1)
        # Within 90 degrees, so that they are places too.
        return random.uniform(0, 90, (count, self.width)).astype(self.dtype)

    def __str__(self) -> str:
        few = f" in {self.width} dimensions" if self.width < WIDE else ""
        return f"{self.metric}, {self.dtype}{few}"


@dataclass(frozen=True)
class WarmupJob:
    """A public `verb` on so many `rows`.

    Its `kernels` are the "usual" ones for its size, the "tuned" ones that a long job on files comes
    to, or the "later" ones: the usual, but for those of a tuned first round.
    """

    verb: str
    rows: int
    options: Mapping[str, Any] = field(default_factory=dict)
    kernels: Literal["usual", "tuned", "later"] = "usual"


def start(
    kind: PointType,
    jobs: Sequence[WarmupJob],
    variables: Mapping[str, str],
    errors: IO[bytes] | int,
) -> subprocess.Popen[bytes]:
    """A process that runs `jobs` in order, with this one's code and further environment variables.

    Threads would not do, since numba compiles one kernel at a time.
    """
    told = json.dumps([asdict(kind), [asdict(job) for job in jobs]])
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "diversity_spark.verbs.compile.run_jobs", told],
        env={**os.environ, "PYTHONPATH": path, **variables},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=errors,
    )
