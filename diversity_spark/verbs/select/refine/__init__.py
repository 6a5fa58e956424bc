"""Improving the first picks, and proving an upper bound on the best possible value.

`loop.py` alternates local search at the driver with scans of the input. The other files hold the
scans: `candidate_scan.py` finds better rows, and `scan_bounds.py` and `spacing_bounds.py` gather
what bounds need.
"""
