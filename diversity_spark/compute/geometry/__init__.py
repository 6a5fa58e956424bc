"""Exact searches among points in memory: distances, nearest centers and farthest-first."""
