import pytest

from diversity_spark.verbs.select.mapreduce import plan
from diversity_spark.verbs.select.refine import loop


@pytest.fixture
def scanning(monkeypatch):
    """Treat small inputs as large ones are: few delegates, and scans in place of gathering."""
    monkeypatch.setattr(loop, "is_small", lambda dataset: False)
    monkeypatch.setattr(plan, "_DELEGATES", 1)
    monkeypatch.setattr(plan, "_FEWEST_PER_CLUSTER", 1)
