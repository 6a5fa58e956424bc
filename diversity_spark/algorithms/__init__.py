"""The paper's algorithms, and the searches and bounds that improve on them, on arrays in memory.

The package holds `coresets`, `objectives`, `search`, `bounds`, and the `problem` that a run solves.
It may import from `compute` and `common`, and knows nothing of files or Spark. "The paper" is
Ceccarello, Pietracaprina, Pucci and Upfal (VLDB 2017), and theorems are cited by its numbers.
"""
