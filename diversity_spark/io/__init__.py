"""From files to points, and from rows back to files.

`formats` reads and writes Arrow batches, and `features` turns their columns into points.
It may import from `compute` and `common`, and knows nothing of Spark jobs or of the algorithms.
"""
