"""An input as partitions of blocks on an engine, and passes over it."""
