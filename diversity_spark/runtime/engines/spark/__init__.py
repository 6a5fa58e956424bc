"""The Spark engine.

`rdd.py` and `map_in_arrow.py` implement `Shards` on an RDD and on a DataFrame. `session.py` and
`java.py` start Spark, and `jobs.py` reports each job's progress and failure. A run on the local
engine imports some of these modules, so they import PySpark only inside functions.
"""
