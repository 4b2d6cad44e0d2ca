import gc
import os

# Tests run side by side, and threaded BLAS makes them fight for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The libraries are loaded by now. Each full collection of garbage would walk through them."""
    gc.freeze()
