"""Datasets: any input as partitions of blocks on an engine, and the passes that read them.

`inputs.py` opens what the user gave as a `Dataset` (`dataset.py`). Its rows come from the splits of
files or of data in memory (`splits.py`), or from a Spark DataFrame (`dataframe.py`, `from_rdd.py`
and the `frame_*.py` modules). `passes.py` defines a pass, and `row_output.py` writes results that
are as large as the input.
"""
