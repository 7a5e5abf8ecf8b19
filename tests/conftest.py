import gc
import importlib.metadata
import os

# Test processes run side by side, and BLAS threads that spin while they wait would starve one another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The tests spend nearly all their time compiling. The quick start in .ci/run uses XLA's usual optimisation.
UNOPTIMISED = "--xla_backend_optimization_level=0"
OLD_EMITTERS = " --xla_cpu_use_fusion_emitters=false" * importlib.metadata.version("jaxlib").startswith("0.9.")
os.environ.setdefault(
    "XLA_FLAGS",
    f"{UNOPTIMISED} --xla_cpu_parallel_codegen_split_count=1{OLD_EMITTERS}"
    " --xla_disable_hlo_passes=tree_reduction_rewriter,while-loop-invariant-code-motion,while-loop-constant-sinking",
)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # no source lines in the compiled programs
# Tracing makes millions of objects, and the usual threshold would search them for garbage again and again.
gc.set_threshold(200_000)

import pytest  # noqa: E402


def pytest_addoption(parser):
    parser.addoption("--compiled-in", metavar="FOLDER", help="run with the cache of compiled programs, in this folder")


def pytest_configure(config):
    os.environ["JAXBLOCK_CACHE"] = config.getoption("--compiled-in") or "off"


# Each of these files runs straight after the one whose models it fits, while their programs are still in memory.
FOLLOWS = {
    "tests/analysis/test_generalised.py": "tests/agreement/test_generalised.py",
    "tests/analysis/test_several_predictors.py": "tests/agreement/test_predictors.py",
    "tests/model/relatives/test_relationships.py": "tests/agreement/test_table.py",
    "tests/analysis/storage/test_saved_fits.py": "tests/released/test_pinned_fits.py",
    "tests/cli/test_command.py": "tests/test_docs.py",
}


def pytest_collection_modifyitems(items):
    files = {item: item.nodeid.partition("::")[0] for item in items}
    places = {file: place for place, file in enumerate(dict.fromkeys(files.values()))}

    def place(item):
        file = files[item]
        return places.get(FOLLOWS.get(file), places[file]), file in FOLLOWS

    items.sort(key=place)


def pytest_collection_finish():
    gc.freeze()  # the modules and the tests stay, so no collection needs to search them


@pytest.fixture
def optimised(monkeypatch):
    """For a batch or study that would run for longer than it compiles."""
    monkeypatch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"].replace(UNOPTIMISED, ""))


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
