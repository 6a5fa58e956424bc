import pytest

from diversity_spark import select


@pytest.fixture(params=["local", pytest.param("spark", marks=pytest.mark.spark)])
def pick(request):
    """`select`, on each engine."""
    if request.param == "spark":
        request.getfixturevalue("spark")
    return lambda data, k, **options: select(data, k, engine=request.param, **options)
