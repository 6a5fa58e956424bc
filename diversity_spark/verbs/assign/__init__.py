"""`assign`: give each row its nearest pick.

`api` has the public function and the report. `nearest_pick` has the work of a task.
"""
