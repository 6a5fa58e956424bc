"""What a run tells its user: the summary for a terminal or a notebook, and the HTML pages.

`page.py` and `thinning_page.py` fill the templates that lie beside them. `publish.py` handles a
run's outputs.
"""
