import collections
import contextlib
import types
import weakref

import jax
import numpy as np
import pandas as pd
import pytest

import jaxblock as jb
from jaxblock.runtime import compilation, effort, mappings, progress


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


@pytest.mark.parametrize(("terms", "residual"), [("(row|g)", None), ("g", "ar1(col):ar1(row)")], ids=["slope", "field"])
def test_the_next_trial_of_a_structured_model_compiles_nothing(terms, residual):
    def analysed(rows, cols, levels):
        rng = np.random.default_rng(rows)
        data = pd.DataFrame(np.ndindex(rows, cols), columns=["row", "col"])
        data["g"] = (rng.permutation(len(data)) % levels).astype(str)
        data["y"] = np.sin(data["row"] + data["col"] / 2) + rng.normal(size=len(data))
        with compilations() as seen:
            fit = jb.fit(f"y ~ I(row) + {terms}", data, residual=residual)
            assert "residual" in str(fit) and fit.anova()["F"].notna().all()
        return [each["fun_name"] for each in seen]

    assert len(analysed(10, 11, 12)) <= 6
    assert analysed(13, 9, 14) == []


@pytest.mark.parametrize(("quiet_seconds", "is_said"), [(0, True), (600, False)])
def test_the_bar_says_when_compiling_is_long(monkeypatch, capsys, quiet_seconds, is_said):
    monkeypatch.setattr(progress, "QUIET_SECONDS", quiet_seconds)
    with progress.Progress(3, "fit", show=True) as bar:
        compilation.compiled(lambda x: x + 1)(np.ones(3))
        bar.advance(3)
    shown = capsys.readouterr().err
    assert ("compiling" in shown) == is_said and "compiling" not in shown.rpartition("\r")[2]


def test_programs_in_memory_are_bounded_and_those_in_use_stay(monkeypatch):
    monkeypatch.setattr(compilation, "_PROGRAMS", collections.OrderedDict())
    monkeypatch.setattr(compilation, "MOST_PROGRAMS", 3)
    function = compilation.compiled(lambda x: x + 1)
    programs = {}
    for size in (1, 2, 3, 1, 4, 1, 5, 1):
        function(np.ones(size))
        programs.setdefault(size, weakref.ref(next(reversed(compilation._PROGRAMS.values()))._executable))
    assert [size for size, program in programs.items() if program() is not None] == [1, 4, 5]


def test_the_older_half_of_the_programs_goes_when_mappings_are_scarce(monkeypatch):
    monkeypatch.setattr(compilation, "_PROGRAMS", collections.OrderedDict(dict.fromkeys("abcdef")))
    monkeypatch.setattr(mappings, "are_scarce", lambda share=None: len(compilation._PROGRAMS) > 3)
    compilation._make_room()
    assert list(compilation._PROGRAMS) == ["d", "e", "f"]


def test_the_users_own_flags_of_xla_are_kept(monkeypatch):
    lowered = types.SimpleNamespace(compile=lambda options: options)
    monkeypatch.setenv("XLA_FLAGS", "")
    assert effort.compile_with(lowered, effort.Effort.SOME)["xla_backend_optimization_level"] == 1
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    options = effort.compile_with(lowered, effort.Effort.SOME)
    assert options and "xla_backend_optimization_level" not in options
