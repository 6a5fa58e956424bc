"""The paper's algorithms, and the searches and bounds that improve on them, on arrays in memory.

It holds `coresets`, `objectives`, `search`, `bounds`, and the `problem` that a run solves.
It may import from `compute` and `common`, and knows nothing of files or Spark.
"""
