"""Input and output: reading files as points, and writing rows back to files.

`formats` reads and writes Arrow batches, and `features` turns their columns into points. This
package may import from `compute` and `common`, and knows nothing of Spark jobs or of the
algorithms.
"""
