"""Batches and studies as they are planned for accelerators, run here on the CPU."""

import contextlib
import os
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.batches import engine, responses
from jaxblock.cli import main
from jaxblock.cli.checking import jobs
from jaxblock.cli.checking.kinds import KINDS
from jaxblock.runtime import chunk_sizes, footprint, placement
from jaxblock.runtime.small_matrices import elementwise

KIND = KINDS["blocks"]()
DESIGN, Y = KIND.design(), KIND.responses(40)
FULL = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1 bytes.")


def as_if(platform, memory=1e10):
    return mock.patch.multiple(placement.Placement, platform=platform, memory=memory)


@pytest.mark.parametrize("devices", [1, 4, 8])
def test_padding_is_at_most_a_quarter_and_the_size_follows_the_memory(devices):
    rng = np.random.default_rng(0)
    for count, memory in zip(10 ** rng.uniform(2, 7, 300), 10 ** rng.uniform(8, 11, 300), strict=True):
        device = mock.Mock(platform="gpu", memory_stats=lambda memory=memory: {"bytes_limit": memory})
        own = placement.place(device)
        rows = chunk_sizes.accelerator_rows(own, chunk_sizes.rows_in_memory(own, 5e4), int(count), devices)
        assert rows * 5e4 <= memory / 8
        assert np.ceil(int(count) / (rows * devices)) * rows * devices <= 1.25 * count + devices + rows * devices / 4


def test_the_footprint_is_near_what_the_compiler_needs():
    def program(matrices):
        powers = jax.lax.scan(lambda power, _: (power @ matrices, power), matrices, length=10)[1]
        return (powers @ powers[::-1]).sum((0, 2, 3))

    traced = jax.jit(program).trace(jax.ShapeDtypeStruct((footprint.TRIAL_ROWS, 20, 20), np.float32))
    needed = traced.lower().compile().memory_analysis().temp_size_in_bytes / footprint.TRIAL_ROWS
    plain, tiled = (footprint.bytes_per_row(traced.jaxpr.jaxpr, each) for each in (False, True))
    assert needed <= plain <= 6 * needed and tiled > 5 * plain


def test_a_batch_that_runs_out_of_memory_goes_on_in_halves(monkeypatch):
    want, real, sizes = jb.fit_batch(DESIGN, Y, chunk_size=8), engine.run_chunk, []

    def short_of_memory(task, *others):
        sizes.extend([task.group_size] * bool(others[-1][1]))  # a call with no rows only compiles
        if task.group_size > 8 and len(sizes) > 1:
            raise FULL
        return real(task, *others)

    monkeypatch.setattr(engine, "run_chunk", short_of_memory)
    with pytest.warns(jb.JaxblockWarning, match="ran out of memory for 16 fits at once"):
        assert_allclose(jb.fit_batch(DESIGN, Y, chunk_size=16).params, want.params, rtol=1e-10)
    assert sizes.count(8) in (3, 5)  # the first two calls run side by side, and either may fail
    monkeypatch.setattr(engine, "run_chunk", mock.Mock(side_effect=FULL))
    with pytest.raises(jb.JaxblockError, match="One fit needs more memory"):
        jb.fit_batch(DESIGN, Y, chunk_size=1)
    monkeypatch.setattr(engine, "run_chunk", mock.Mock(side_effect=jax.errors.JaxRuntimeError("INTERNAL")))
    with pytest.raises(jax.errors.JaxRuntimeError):
        jb.fit_batch(DESIGN, Y)


def test_a_study_on_an_accelerator_fits_its_replicates_and_survives_a_full_device(monkeypatch):
    book, real, sizes = jb.layouts.complete_blocks(treatments=4, replicates=3, seed=1), engine.run_chunk, []

    def short_of_memory(task, *others):
        sizes.extend([task.group_size] * bool(others[-1][1]))
        if task.group_size > 200:
            raise FULL
        return real(task, *others)

    def table():
        return jb.study(book, {"block": 1, "residual": 1}, estimators="known", replicates=300).summary

    want = table()
    monkeypatch.setattr(engine, "run_chunk", mock.Mock(side_effect=short_of_memory, traced=real.traced))
    with as_if("gpu"), pytest.warns(jb.JaxblockWarning, match="ran out of memory"):
        found = table()
    assert sizes == [320, 160, 160]
    assert_allclose(found[["estimate", "n"]], want[["estimate", "n"]], atol=1e-12)


def test_responses_on_an_accelerator_reach_the_kernel_without_the_host(monkeypatch):
    holed = KIND.responses(40, missing=0.05) + 1000
    holed[0, :3] = np.nan
    want = jb.fit_batch(DESIGN, holed)
    monkeypatch.setattr("jaxblock.batches.batch.is_on_accelerator", lambda values: isinstance(values, jax.Array))
    monkeypatch.setattr(responses.HostResponses, "__init__", None)
    with jax.enable_x64():
        on_device = jnp.asarray(holed)
    with as_if("tpu"):
        found = jb.fit_batch(DESIGN, on_device, precision="float32")
    assert_allclose(found.params, want.params, atol=1e-4)


def test_each_replaced_operation_gives_what_it_replaces():
    rng = np.random.default_rng(0)
    matrices, codes = rng.normal(size=(32, 5, 5)).astype(np.float32), rng.integers(-1, 6, (32, 7))

    def of_one(matrix, codes, shared):
        root = jnp.linalg.cholesky(matrix @ matrix.T + 5 * jnp.eye(5))
        solves = [
            jax.lax.linalg.triangular_solve(root if lower else root.T, matrix, **options, lower=lower)
            for lower in (True, False)
            for options in ({"left_side": True}, {"transpose_a": True}, {"unit_diagonal": True})
        ]
        lookups = [matrix[each] for each in (codes, shared)] + [jnp.take(matrix, codes, 1, fill_value=9.0)]
        return solves, lookups, [jax.ops.segment_sum(lookups[0], each, 4) for each in (codes, shared)]

    function, arguments = jax.vmap(of_one, (0, 0, None)), (matrices, codes, codes[0])
    text = str(jax.make_jaxpr(elementwise(function))(*arguments))
    assert not any(f" {name}[" in text for name in ("dot_general", "triangular_solve", "gather", "scatter-add"))
    pairs = (jax.tree.leaves(jax.jit(each)(*arguments)) for each in (elementwise(function), function))
    for found, want in zip(*pairs, strict=True):
        assert_allclose(found, want, rtol=1e-4, atol=1e-5)


def run_script(script, devices=1):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count={devices}"
    command = [sys.executable, "-c", "import jax, numpy as np, jaxblock as jb\n" + script]
    return subprocess.run(command, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True, text=True)


def test_a_batch_is_shared_among_the_devices_and_small_work_stays_on_the_host():
    """The second CPU device plays a default device that has no float64."""
    script = """
from jaxblock.batches import engine
from jaxblock.cli.checking.kinds import KINDS
from jaxblock.runtime.placement import place_on_host
kind, real, used = KINDS["blocks"](), engine.run_chunk, []
design, Y = kind.design(), kind.responses(1000)
engine.run_chunk = lambda *each: used.append(len((found := real(*each)).params.devices())) or found
whole, few = jb.fit_batch(design, Y), jb.fit_batch(design, Y[-8:])
np.testing.assert_allclose(whole.params[-8:], few.params, rtol=1e-10)
with jax.default_device(jax.devices()[1]):
    print(used, place_on_host().devices[0].id)
"""
    found = run_script(script, devices=3)
    assert found.stdout.strip() == "[3, 1] 0", found.stderr


@contextlib.contextmanager
def backends(**platforms):
    """JAX as it is on a host with these backends, of which the first is the default."""

    def local_devices(backend=None):
        if backend not in (None, *platforms):
            raise RuntimeError(f"Unknown backend {backend}")
        return platforms[backend or next(iter(platforms))]

    with mock.patch.object(placement, "jax", mock.Mock(wraps=jax, default_device=jax.default_device)) as seen:
        seen.local_devices, seen.config = local_devices, mock.Mock(jax_platforms=",".join(platforms))
        yield


def test_a_design_is_made_where_jax_has_no_cpu_backend():
    with backends(cuda=jax.devices()):
        design = jb.Design.from_formula("~ rep + (1|gen)", KIND.data, residual="ar1(col):ar1(row)")
    assert design.parameter_names == ("gen", "ar1(col)", "ar1(row)", "residual")


def test_work_that_takes_no_device_runs_beside_a_default_tpu():
    tpu, book = mock.Mock(platform="tpu"), jb.layouts.alpha(treatments=12, block_size=3, replicates=2, seed=0)
    with backends(tpu=[tpu], cpu=jax.devices()):
        assert jb.recover(KIND.data, "y", "gen", "block", "rep").fit.converged
        model = {"parameters": {"block": 1, "residual": 1}, "factors": "treatment"}
        assert len(jb.layouts.optimise(book, "~ treatment + (1|block)", **model, steps=50, seed=0)) == 24
    with backends(tpu=[tpu]), pytest.raises(jb.JaxblockError, match="JAX_PLATFORMS=tpu,cpu"):
        jb.recover(KIND.data, "y", "gen", "block", "rep")


def test_the_check_passes_on_the_cpu_and_fails_on_a_wrong_device(capsys, monkeypatch):
    command = ["check", "--device", "cpu", "--cases", "blocks:fit", "blocks:batch", "--rows", "8"]
    assert main(command) == 0
    assert capsys.readouterr().out.count(" ok\n") == 4

    def inexact(design, responses, **options):
        return jb.fit_batch(design, responses * (1.01 if options["precision"] == "float32" else 1), **options)

    monkeypatch.setattr(jobs, "fit_batch", inexact)
    assert main(command) == 1
    assert "Failed: blocks:batch in float32\n" in capsys.readouterr().out


@pytest.mark.parametrize(("device", "extra"), [("gpu", "cuda13"), ("tpu", "tpu")])
def test_an_absent_device_names_its_extra(device, extra, capsys):
    with backends(cpu=jax.devices()):
        assert main(["check", "--device", device]) == 1
    assert f'pip install "jaxblock[{extra}]"' in capsys.readouterr().err
