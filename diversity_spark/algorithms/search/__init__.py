"""Solvers and local searches on arrays of points. Nothing here knows of rows, files or Spark."""
