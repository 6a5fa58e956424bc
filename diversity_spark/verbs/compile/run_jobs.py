"""The program that `warmup.jobs.start` runs. Its only result is the kernels that it compiles."""

import json
import math
import sys
import warnings

import diversity_spark
from diversity_spark.algorithms.search import budget
from diversity_spark.compute.geometry import farthest_first, pairwise
from diversity_spark.compute.geometry.nets import sweep
from diversity_spark.io.formats import parquet_pages
from diversity_spark.runtime.warmup.jobs import BITS, PointType, WarmupJob
from diversity_spark.verbs.thin import pipeline

# A search needs the same kernels however long it runs.
_SHARE_OF_WORK = 0.05


def rehearse(kind: PointType, job: WarmupJob) -> None:
    if job.kernels == "tuned":
        pairwise._PLAIN_CALLS, sweep._PAIRS_FOR_CELLS, pipeline.EXACT_WORK["fast"] = 0, 0, 0
        # The made-up rows are in no file. This is one run of a single 0.
        parquet_pages._unpacked(b"\x02\x00", 1, 1)
    elif job.kernels == "later":
        farthest_first._PLAIN_NANOSECONDS = math.inf
    rows, options = kind.rows(job.rows), {**job.options, "engine": "local"}
    options |= {"metric": kind.metric, "packed_bits": kind.dtype == BITS}
    getattr(diversity_spark, job.verb)(rows, **options)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    budget._NORMAL_WORK *= _SHARE_OF_WORK
    fields, jobs = json.loads(sys.argv[1])
    for each in jobs:
        rehearse(PointType(**fields), WarmupJob(**each))
