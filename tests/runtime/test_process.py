"""The library borrows no state of the process, keeps no stale program, and works under JAX's usual settings."""

import os
import subprocess
import sys
import textwrap
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.runtime import cache, program_keys, stored_programs
from tests import oracle

DATA = oracle.unbalanced_trial(1)


def run(script, **environment):
    start = "import jax, numpy as np, jaxblock as jb\nfrom tests import oracle\ndata = oracle.unbalanced_trial(1)\n"
    command = [sys.executable, "-c", start + textwrap.dedent(script)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_structure_whose_function_reads_other_numbers():
    place = {}
    parameters = {"variance": jb.Parameter(kind="variance"), "range": jb.Parameter(1.0, lower=0.01, upper=100)}

    def fit(distance, structure=None):
        place["distance"] = distance
        fresh = jb.Structure(lambda p: p["variance"] * jnp.exp(-distance / p["range"]), parameters)
        return jb.fit("y ~ x", DATA.assign(y=DATA["y"].cumsum()), residual=structure or fresh)

    kept = jb.Structure(lambda p: p["variance"] * jnp.exp(-place["distance"] / p["range"]), parameters)
    lags = np.abs(np.subtract.outer(np.arange(48.0), np.arange(48.0)))
    first, second = fit(lags, kept), fit(lags**0.7, kept)
    assert second.loglik == pytest.approx(fit(lags**0.7).loglik) and abs(first.loglik - second.loglik) > 0.1
    with pytest.raises(jb.JaxblockError, match="something that it reads has changed"):
        first.simulate(2)


@dataclass
class Descent:
    rate: float

    def init(self, params):
        return ()

    def update(self, gradient, state, params=None):
        return -self.rate * gradient, state


def test_an_edited_solver_is_compiled_again_and_never_stored(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXBLOCK_CACHE", str(tmp_path / "cache"))
    design, solver, y = jb.Design.from_formula("~ (1|a) + (1|b)", DATA), Descent(0.1), DATA["y"]
    slow = jb.solve(design, y, solver, max_iterations=2).params
    solver.rate = 0.5
    quick = jb.solve(design, y, solver, max_iterations=2).params
    assert_allclose(quick, jb.solve(design, y, optax.sgd(0.5), max_iterations=2).params, rtol=1e-5)
    assert not np.allclose(slow, quick, rtol=1e-3) and not list(tmp_path.rglob("*-program"))


def test_messages_stay_with_their_fits_in_threads():
    def messages(name):
        data = DATA.assign(**{name: np.arange(48) % 4}, trial=np.arange(48) % 3)
        return jb.fit_each(f"y ~ {name} + (1|c)", data, by="trial").summary["message"]

    names = ["entry", "variety", "treat", "line"]
    with warnings.catch_warnings(record=True) as shown, ThreadPoolExecutor(4) as pool:
        warnings.simplefilter("always")
        found = list(pool.map(messages, names))
        warnings.warn("the user's own", stacklevel=1)
    for name, own in zip(names, found, strict=True):
        assert own.str.startswith(f"{name!r} is numeric").all() and (own.str.count("is numeric") == 1).all()
    assert str(shown[-1].message) == "the user's own" and len(shown) == 5


def test_loading_a_program_prints_nothing_and_leaves_stderr_in_place(capfd, monkeypatch):
    values = np.ones(3, np.float32)
    content = stored_programs.saved(jax.jit(jax.numpy.sin).lower(values).compile())
    monkeypatch.setattr(os, "dup2", None)
    program = stored_programs.loaded(content, jax.tree.structure(((values,), {})), jax.devices()[0])
    monkeypatch.undo()
    assert np.allclose(program(values), np.sin(1)) and capfd.readouterr().err == ""


def test_shard_map_and_a_mesh_of_the_users():
    script = """
    jax.config.update("jax_enable_x64", True)
    responses = data["y"].to_numpy() + np.random.default_rng(0).normal(size=(4, 48))
    mesh, rows = jax.make_mesh((2,), ("i",)), jax.P("i")
    for formula, algebra in (("~ gen + (1|a)", None), ("~ (1|a) + (1|b)", "sparse")):
        design = jb.Design.from_formula(formula, data, algebra=algebra)
        want = jb.fit_batch(design, responses).params
        solve = jax.vmap(lambda y: jb.solve(design, y).params)
        with jax.set_mesh(mesh):
            sharded = jax.jit(jax.shard_map(solve, in_specs=rows, out_specs=rows))(jax.device_put(responses, rows))
        np.testing.assert_allclose(sharded, want, rtol=1e-6, atol=1e-9)
    jax.set_mesh(mesh)
    np.testing.assert_allclose(jb.fit_batch(design, responses).params, want)
    print(jb.fit("y ~ gen + (1|a)", data).means("gen").shape, jax.sharding.get_abstract_mesh().size)
    """
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=2"
    assert run(script, XLA_FLAGS=flags).strip() == "(6, 7) 2"


def test_a_fit_under_disable_jit():
    want = jb.fit("y ~ gen + (x|a)", DATA)
    with jax.disable_jit():
        fit = jb.fit("y ~ gen + (x|a)", DATA)
        assert_allclose(fit.means("gen")["std_error"], want.means("gen")["std_error"])
        assert jb.solve(jb.Design.from_formula("~ (1|a) + (1|b)", DATA), DATA["y"]).converged


def test_our_cache_beside_that_of_jax(tmp_path):
    script = 'print(round(jb.fit("y ~ gen + (1|a) + (1|b)", data).loglik, 9))'
    theirs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    both = theirs | {"JAXBLOCK_CACHE": str(tmp_path / "ours")}
    assert run(script, **theirs) == run(script, **both) == run(script, **both)


def test_a_key_holds_the_processor_and_optax_and_a_relative_folder_is_ignored(monkeypatch, tmp_path):
    assert optax.__version__ in program_keys._surroundings()
    monkeypatch.setattr("builtins.open", lambda *_: os.open(tmp_path / "no such file", os.O_RDONLY))
    assert "'SSE2'" in program_keys._processor() or "'NEON'" in program_keys._processor()
    monkeypatch.undo()
    monkeypatch.delenv("JAXBLOCK_CACHE")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    assert tmp_path in cache.current().folder.parents


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_is_told_to_use_spawn():
    script = """
    import multiprocessing
    def fit(_):
        return jb.fit("y ~ (1|a)", data).loglik
    fit(0)
    try:
        multiprocessing.get_context("fork").Pool(1).map(fit, [0])
    except jb.JaxblockError as error:
        print(error)
    """
    assert '"spawn"' in run(script)
