"""What belongs to the whole process: its memory mappings, and the threads of BLAS."""

import subprocess
import sys

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from jaxblock.runtime import mappings
from jaxblock.runtime.threads import blas_threads_for

SESSION = """
import pathlib, sys
import jaxblock as jb
from jaxblock.runtime import mappings

def count():
    return len(mappings.IN_USE.read_text().splitlines())

def fit(**options):
    return jb.fit("y ~ (1|block)", {"block": list("AABBCC"), "y": [1, 2, 4, 4, 2, 3]}, **options).loglik

first = fit()
for algebra in ("bordered", "general", "sparse"):
    fit(algebra=algebra)
before = count()
mappings.LIMIT = pathlib.Path(sys.argv[1])
mappings.LIMIT.write_text("100")
fit(method="ml")
again = fit()
print(before, count(), again == first)
"""


@pytest.mark.skipif(not mappings.LIMIT.exists(), reason="only Linux has this limit")
def test_programs_are_dropped_before_the_mappings_run_out(tmp_path):
    run = subprocess.run([sys.executable, "-c", SESSION, tmp_path / "limit"], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    before, after, same = run.stdout.split()
    assert int(after) < int(before) and same == "True"


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_blas_has_one_thread_for_a_small_model_and_gets_the_others_back():
    import scipy.linalg  # noqa: F401

    with threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("this BLAS has no threads to set")
        with blas_threads_for(1e9):
            assert blas_threads() == {2}
        # As two threads would, these leave in the order in which they entered.
        first, second = blas_threads_for(100), blas_threads_for(100)
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == {2}
