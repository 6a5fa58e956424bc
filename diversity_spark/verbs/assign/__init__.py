"""`assign`: each row's nearest pick. `api.py` has the public function."""
