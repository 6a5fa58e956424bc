"""A package or a file for each thing that a user asks for.

A typical verb checks its options, runs on a dataset, and publishes its outputs through
`report.publish`. A verb may import from every package but `cli` and `ml`. It imports no other verb,
with two exceptions: `stream` ends in the pipeline of `select`, and `compile` runs the others.
"""
