"""`thin` on a cluster: a net of the rows, built in regions of space and never gathered."""
