"""From a first answer to a better one and a bound: local search, and scans of the input."""
