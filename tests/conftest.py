import os

# Test processes run side by side, and BLAS threads that spin while they wait would starve one another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest


@pytest.fixture
def x64():
    """The pure functions follow JAX's precision. Everything else must work without this."""
    import jax

    with jax.enable_x64():
        yield
