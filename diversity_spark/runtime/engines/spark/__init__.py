"""The Spark engine. Only `session`, `jobs` and `java` may be imported without PySpark."""
