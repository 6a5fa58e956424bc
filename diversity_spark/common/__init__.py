"""What every other package shares: options, errors, progress and optional dependencies.

It imports from no other package here, and loads neither numba, Arrow nor Spark, so that `--help`
is quick.
"""
