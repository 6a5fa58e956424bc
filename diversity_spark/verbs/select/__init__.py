"""`select`: the k most different rows, or the k most representative ones.

Start with `pipeline.py`, which shows a whole run on one screen.

- `api.py`: the public function.
- `share.py`: turning a k such as "2%" into a count.
- `mapreduce/`: the paper's algorithms, which build a core-set and give the first picks.
- `refine/`: local search and scans that improve the picks, and bounds on the best value.
- `representative/`: k-medoids, which has its own solver and its own refinement.
- `conditions/`: `--include`, `--away-from`, `--min-distance`, `--outliers`, quotas and scores.
- `selection.py`: the result, with its rows in order and its report.
"""
