import pytest

from diversity_spark.compute.geometry import farthest_first, nearest, pairwise, screens


@pytest.fixture
def tuned(monkeypatch):
    """Send small inputs down the paths of large ones, with tables of a few tiles."""
    for module in (farthest_first, pairwise, screens):
        monkeypatch.setattr(module, "_PLAIN_NANOSECONDS", 0)
    monkeypatch.setattr(screens, "_TABLE_BYTES", 2**13)
    monkeypatch.setattr(nearest, "_FEWEST_PAIRS", 0)
