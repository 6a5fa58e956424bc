"""The engines, which run a function on every shard of an input: Spark, and a local thread pool.

`shards.py` defines the interface, which `local.py` and `spark/` implement. `engine.py` chooses an
engine for a run, and `broadcast.py` shares large values with its tasks.
"""
