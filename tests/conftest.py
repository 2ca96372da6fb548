import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def one_blas_thread(request):
    """Small problems run faster on one thread. The batch tests examine the limits themselves."""
    with threadpool_limits(None if request.path.name == "test_batch.py" else 1):
        yield
