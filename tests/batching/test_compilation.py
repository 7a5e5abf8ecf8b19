import contextlib
import subprocess
import sys

import jax
import numpy as np
import pandas as pd

import jaxblock as jb


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def trial(seed):
    rng = np.random.default_rng(seed)
    treatments, replicates = rng.integers(8, 100), rng.integers(2, 5)
    data = pd.DataFrame({"rep": np.repeat(list("ABCD"[:replicates]), treatments)})
    data["gen"] = np.concatenate([rng.permutation(treatments) for _ in range(replicates)]).astype(str)
    data["block"] = np.tile(np.arange(treatments) // rng.integers(3, 6), replicates)
    return data.assign(y=rng.normal(size=len(data)) + rng.normal(size=40)[data["block"]]).drop(index=seed % 8)


def test_a_hundred_trials_of_different_sizes_compile_a_handful_of_times():
    trials = [trial(seed) for seed in range(100)]
    assert len({len(data) for data in trials}) > 50
    with compilations() as seen:
        for data in trials:
            fit = jb.fit("y ~ gen + rep + (1 | rep:block)", data)
            assert fit.converged and "rep:block" in str(fit) and fit.means("gen")["std_error"].notna().all()
    assert len(seen) <= 8, seen


def test_batches_of_different_lengths_share_a_program():
    data = trial(100)
    design = jb.Design.from_formula("~ gen + rep + (1 | rep:block)", data)
    responses = np.random.default_rng(0).normal(size=(64, len(data)))
    with compilations() as seen:
        for count in (9, 20, 33, 64):
            jb.fit_batch(design, responses[:count])
    assert len(seen) == 1


def test_a_second_process_finds_its_programs_in_the_cache(tmp_path):
    script = """
import sys, jax, jaxblock as jb
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))
jb.enable_cache(sys.argv[1])
fit = jb.fit("y ~ (1|b)", {"y": [1.0, 2, 4, 6, 9, 8], "b": list("aabbcc")})
print(events.count("cache_misses"), events.count("cache_hits"), fit.variances["residual"].round(9))
"""
    command = [sys.executable, "-c", script, tmp_path / "cache"]
    first, second = (subprocess.run(command, capture_output=True, text=True, check=True).stdout.split() for _ in "12")
    assert int(first[0]) > 0 and second == ["0", first[0], "1.0"]
