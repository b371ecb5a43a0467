import gc

from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

USUAL, SELDOM = gc.get_threshold()[0], 50_000  # new objects between collections of garbage
gc.set_threshold(SELDOM)  # imports and compiling make many objects and little garbage


def pytest_collection_finish():
    """Modules and tests live to the end, so no later collection needs to search them."""
    gc.freeze()


def pytest_runtest_setup(item):
    """Garbage that waits would blur a measurement of memory."""
    gc.set_threshold(USUAL if hasattr(item.module, "tracemalloc") else SELDOM)
