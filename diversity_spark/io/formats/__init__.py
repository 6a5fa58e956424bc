"""Reading files and data in memory as Arrow batches, and writing rows out."""
