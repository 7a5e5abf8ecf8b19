"""A changed function is another function, and Ctrl-C costs only the call."""

import gc
import json
import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxblock as jb
from jaxblock.runtime.fingerprints import digest, fingerprint
from jaxblock.runtime.progress import Progress
from jaxblock.studies.storage import canonical

BOOK = jb.layouts.complete_blocks(treatments=4, replicates=3, seed=1)


def study(folder, statistic):
    options = {"estimators": "known", "replicates": 8, "statistics": {"own": statistic}}
    return jb.study(BOOK, {"block": 1, "residual": 1}, folder=folder, **options)


def over_an_array(factor):
    weights = factor * np.arange(4.0)
    inner = jax.jit(lambda effects: effects @ weights)
    return lambda found: inner(found.effects)


def test_an_array_inside_jit_is_seen_and_an_earlier_checkpoint_still_resumes(tmp_path):
    first = study(tmp_path, over_an_array(1))
    assert study(tmp_path, over_an_array(1)).summary.equals(first.summary)
    with pytest.raises(jb.JaxblockError, match="holds a different study"):
        study(tmp_path, over_an_array(100))

    manifest = json.loads((tmp_path / "study.json").read_text())
    del manifest["sha256"], manifest["definition"]["functions"]
    (tmp_path / "study.json").write_text(json.dumps(manifest | {"sha256": digest(canonical(manifest))}))
    with pytest.warns(jb.JaxblockWarning, match="did not record the arrays inside the statistic 'own'"):
        assert study(tmp_path, over_an_array(1)).summary.equals(first.summary)


def test_a_structure_is_known_by_its_inner_arrays_and_its_derivatives(tmp_path):
    def scaled(factor):
        matrix = factor * np.eye(3)
        return jb.Structure(jax.jit(lambda p: p["v"] * matrix), {"v": jb.Parameter(kind="variance")})

    def run(factor):
        model = {"formula": "~ treatment + (1 | block)", "covariance": {"block": scaled(factor)}}
        return jb.study(
            BOOK, {"block[v]": 1, "residual": 1}, estimators="known", replicates=8, folder=tmp_path, **model
        )

    run(1)
    with pytest.raises(jb.JaxblockError, match="holds a different study"):
        run(2)

    def with_slope(slope):
        function = jax.custom_jvp(lambda x: jnp.exp(x))
        function.defjvps(lambda change, value, _: slope * value * change)
        return fingerprint("It", function, np.ones(2), differentiated=True)

    assert with_slope(1.0) == with_slope(1.0) != with_slope(2.0)


def test_a_function_that_calls_back_to_python_is_run_and_not_resumed(tmp_path):
    def largest(found):
        return jax.pure_callback(np.max, jax.ShapeDtypeStruct((), np.float32), found.y, vmap_method="sequential")

    with jax.enable_x64(False):
        options = {"estimators": "known", "replicates": 8, "statistics": {"own": largest}, "precision": "float32"}
        assert jb.study(BOOK, {"block": 1, "residual": 1}, folder=tmp_path, **options).finished
        with pytest.raises(jb.JaxblockError, match="calls back to Python"):
            jb.study(BOOK, {"block": 1, "residual": 1}, folder=tmp_path, **options)


def test_an_interrupt_while_jax_is_imported_costs_only_that_call():
    script = """
import signal, sys, jaxblock as jb
signal.signal(signal.SIGINT, signal.default_int_handler)
class Interrupting:
    def find_spec(self, name, *_):
        if name == "jax._src.lax.linalg":
            sys.meta_path.remove(self)
            signal.raise_signal(signal.SIGINT)
sys.meta_path.insert(0, Interrupting())
for _ in range(2):
    try:
        print(jb.fit("y ~ (1|b)", {"y": [1.0, 2, 4, 6, 9, 8], "b": list("aabbcc")}).converged)
    except KeyboardInterrupt:
        print("stopped")
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.split() == ["stopped", "True"], result.stderr


@pytest.mark.parametrize("seconds_left", [0, 30])
def test_an_interrupt_in_a_callback_of_the_collector_stops_the_run(seconds_left, request):
    # A shell starts a job in the background with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def interrupted(*_):
        gc.callbacks.remove(interrupted)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), Progress(None, "", show=False):
        gc.callbacks.append(interrupted)
        gc.collect()
        for _ in range(100 * seconds_left):
            time.sleep(0.01)
        assert not seconds_left
