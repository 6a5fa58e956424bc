"""`select`: the k most different rows, or the k most representative ones.

`api.py` has the public function, and `pipeline.py` shows a whole run on one screen.
"""
