import gc
import importlib.metadata
import os

# Test processes run side by side, and BLAS threads that spin while they wait would starve one another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The tests spend nearly all their time compiling. The quick start in .ci/run uses XLA's usual optimisation.
OLD_EMITTERS = " --xla_cpu_use_fusion_emitters=false" * importlib.metadata.version("jaxlib").startswith("0.9.")
XLA_FLAGS = (
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    " --xla_disable_hlo_passes=while-loop-invariant-code-motion,while-loop-constant-sinking"
)
os.environ.setdefault("XLA_FLAGS", XLA_FLAGS + OLD_EMITTERS)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # no source lines in the compiled programs
# Tracing makes millions of objects, and the usual threshold would search them for garbage again and again.
gc.set_threshold(200_000)

import pytest  # noqa: E402


def pytest_addoption(parser):
    parser.addoption("--compiled-in", metavar="FOLDER", help="run with the cache of compiled programs, in this folder")


def pytest_configure(config):
    os.environ["JAXBLOCK_CACHE"] = config.getoption("--compiled-in") or "off"


def pytest_collection_finish():
    gc.freeze()  # the modules and the tests stay, so no collection needs to search them


@pytest.fixture
def optimised(monkeypatch):
    """For a batch or study that would run for longer than it compiles."""
    from jaxblock.runtime.effort import _OPTIONS, Effort

    monkeypatch.setitem(_OPTIONS, Effort.BATCH, _OPTIONS[Effort.BATCH] | {"xla_backend_optimization_level": 1})


@pytest.fixture(scope="session", autouse=True)
def programs_shared_between_tests():
    """The tests fit many more kinds of model than a user's session does."""
    from jaxblock.runtime import compilation

    compilation.MOST_PROGRAMS = 1024


@pytest.fixture
def x64():
    """The pure functions follow JAX's precision. Everything else must work without this."""
    import jax

    with jax.enable_x64():
        yield
