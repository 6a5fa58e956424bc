"""Where work runs: on Spark, or on the threads of one process.

`engines` runs tasks on shards, `datasets` presents any input as partitions of blocks, and `warmup`
compiles kernels in a second process. It may import from `io`, `algorithms`, `compute` and `common`.
"""
