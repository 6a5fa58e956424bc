"""Run a function on every partition and bring back small results: on Spark, or on threads."""
