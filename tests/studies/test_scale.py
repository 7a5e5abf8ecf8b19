"""Chunks, devices, processes and accelerators."""

import functools
import re
import socket
import tracemalloc

import jax
import pytest

import jaxblock as jb
from jaxblock.batches import engine, kernel
from jaxblock.studies.estimators import ESTIMATORS
from tests.studies.cases import BIB, assert_identical, assert_same_but_for_rounding, cheap, whole_plots


@pytest.fixture(scope="module")
def reference():
    return whole_plots().summary


@pytest.mark.parametrize("chunk_size", [1, 1500, 7000])
def test_chunks_change_no_bit(reference, chunk_size):
    assert whole_plots(chunk_size=chunk_size).summary.equals(reference)
    assert_identical(cheap(chunk_size=chunk_size), cheap())


def test_a_device_is_given_by_name_or_by_itself():
    for device in ("cpu", jax.devices("cpu")[0], jax.devices("cpu")):
        assert_identical(cheap(device=device), cheap())


def test_killed_on_three_devices_and_resumed_on_one(reference, tmp_path, launch):
    process = launch("three_devices", tmp_path)
    assert int(process.stdout.readline()) == 3 * 512
    process.kill()
    process.wait()
    assert set(jb.Study.load(tmp_path).table("failed")["n"]) == {2 * 3 * 512}
    assert_same_but_for_rounding(whole_plots(folder=tmp_path).summary, reference)


def test_two_processes_finish_a_study_that_one_began(tmp_path, launch, interrupted):
    interrupted(tmp_path / "checkpoint-0", chunks=1)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    members = [launch("member", tmp_path, rank, port) for rank in range(2)]
    for rank, member in enumerate(members):
        output = member.communicate(timeout=300)[0]
        assert member.returncode == 0
        assert re.search("given different studies.*differs in seed.*cannot be read", output, re.DOTALL)
        assert_identical(jb.Study.load(tmp_path / f"result-{rank}"), jb.Study.load(tmp_path / "checkpoint-0"))
    shared, alone = jb.Study.load(tmp_path / "checkpoint-0"), cheap()
    assert shared.finished
    assert_same_but_for_rounding(shared.summary, alone.summary)
    assert_same_but_for_rounding(shared.fits, alone.fits)
    assert not (tmp_path / "checkpoint-1").exists()


def test_a_summary_holds_no_replicates():
    summarised = functools.partial(cheap, variances={"block": 1, "residual": 1}, keep=False)
    summarised()
    tracemalloc.start()
    result = summarised(replicates=200_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 200_000
    with pytest.raises(jb.JaxblockError, match="keep=True"):
        _ = result.fits


@pytest.mark.parametrize(("missing", "estimators"), [(0, ("reml", "known")), (0.1, ESTIMATORS)])
@pytest.mark.slow
def test_the_kernel_lowers_for_accelerators_without_a_host_callback(monkeypatch, missing, estimators):
    class Lowered(Exception):
        pass

    def export(*arguments):
        program = jax.jit(kernel.run_chunk, static_argnums=0)
        raise Lowered(jax.export.export(program, platforms=("cuda", "tpu"))(*arguments).mlir_module())

    monkeypatch.setattr(engine, "run_chunk", export)
    with pytest.raises(Lowered) as caught:
        jb.study(BIB, {"block": 1, "residual": 1}, missing=missing, estimators=estimators, precision="float32")
    module = caught.value.args[0]
    assert "stablehlo.while" in module
    assert not re.search(r"custom_call @\w*(callback|lapack)|stablehlo\.(send|recv|infeed|outfeed)|xf64>", module)
    assert all("HIGHEST" in line for line in module.splitlines() if "stablehlo.dot_general" in line)
