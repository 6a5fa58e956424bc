"""What a run gives its user: its output files, its summary and its HTML page.

`publish` checks and writes the outputs of every verb. `terminal` and `notebook` show summaries, and
`page` and `thinning_page` fill the templates that lie beside them. This package may import from
`runtime` and from everything below it, but from no verb.
"""
