"""Runs the command line, for `python -m diversity_spark`."""

from diversity_spark.cli import main

main(prog_name="diversity-spark")
