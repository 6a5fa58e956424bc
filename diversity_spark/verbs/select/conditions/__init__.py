"""The options that restrict which rows `select` may pick, and the passes that they need.

`define_problem.py` turns the options into a `Problem`. The other files serve `--include`,
`--min-distance` and `--outliers`.
"""
