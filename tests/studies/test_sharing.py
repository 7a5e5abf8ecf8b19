"""Layouts that are padded share a program, and every replicate is as it is for the exact layout."""

import collections

import jax
import numpy as np
import pandas as pd
import pytest

import jaxblock as jb
from jaxblock.batches import kernel
from jaxblock.runtime import compilation
from jaxblock.studies import sharing
from tests.released import kinds_0_3


def alphas(*sizes, seed=1):
    return {f"{v}x{r}": jb.layouts.alpha(treatments=v, block_size=4, replicates=r, seed=seed) for v, r in sizes}


@pytest.fixture
def programs(monkeypatch):
    """Those that are used from here on, counted by their stages."""
    used = {}
    find = compilation.Compiled._program

    def noted(self, *arguments):
        program = find(self, *arguments)
        if self is kernel.run_chunk:
            used[id(program)] = [type(each).__name__ for each in arguments[0][0].stages], program
        return program

    monkeypatch.setattr(compilation.Compiled, "_program", noted)
    return lambda: collections.Counter(name for names, _ in used.values() for name in names)


def test_a_grid_and_the_next_one_have_one_program(programs):
    for seed, treatments in enumerate([(12, 20, 24), (16, 20, 24)]):
        books = alphas(*((v, r) for v in treatments for r in (2, 3, 4, 5)), seed=seed)
        found = jb.study(books, {"block": [0.3, 1], "residual": 1}, effects=[2, 3], replicates=40)
        assert found.table("failed").estimate.max() == 0
    assert programs() == {"Drawing": 1, "Analysing": 1, "Recording": 1}


def test_a_long_run_keeps_its_exact_size(monkeypatch):
    def show_plots(_, jobs, __):
        raise InterruptedError(f"{len(jobs[0].trial.truth.treatment)} plots")

    monkeypatch.setattr("jaxblock.studies.running.StudyRun.tallies", show_plots)
    for replicates, plots in ((1000, 64), (1_000_000, 24)):
        with pytest.raises(InterruptedError, match=f"^{plots} plots"):
            jb.study(alphas((12, 2)), {"block": 1, "residual": 1}, replicates=replicates)


def skewed(key, shape):
    """Each draw depends on the number of them."""
    draws = jax.random.exponential(key, shape)
    return draws - draws.mean()


CASES = {
    "every estimator": {
        "layouts": {v: jb.layouts.bib(treatments=v, block_size=k, seed=1) for v, k in ((10, 4), (13, 4))},
        "variances": {"block": 0.6, "residual": 1},
        "estimators": ["reml", "ml", "yates", "shah", "henderson1", "minque", "intra-block", "ignore-blocks"],
        "effects": {"none": {}, "all but one": {"T01": -2}},
        "contrasts": {"first": {"T01": 1, "T02": -1}},
        "distribution": {"block": skewed},
        "statistics": {"sizes": lambda each: each.y.size + each.covariance.size + each.effects[-1]},
    },
    "random treatments": {
        "layouts": alphas((20, 3), (24, 3)),
        "formula": "~ rep + (1|treatment) + (1|rep:block)",
        "variances": {"treatment": 1, "rep:block": 0.5, "residual": 1},
        "distribution": {"rep:block": "gamma(2)", "residual": "t(5)"},
    },
}


@pytest.mark.parametrize(("kind", "fewer"), [("missing", 18), ("large_counts", 14)])
def test_lost_plots_and_counts_are_padded_into_one_program(kind, fewer, monkeypatch):
    """tests/released holds these same studies to the results of 0.3.0, which padded nothing."""
    layout, variances, options = kinds_0_3.KINDS[kind]()
    jobs = []

    def note_jobs(_, own, __):
        jobs.extend(own)
        raise InterruptedError

    monkeypatch.setattr("jaxblock.studies.running.StudyRun.tallies", note_jobs)
    with pytest.raises(InterruptedError):
        layouts = {"whole": layout, "part": layout.head(fewer)}
        jb.study(layouts, variances, replicates=kinds_0_3.REPLICATES, **options)
    assert [len(job.trial.truth.treatment) for job in jobs] == [64, 64]
    first, second = ((job.analysing, jax.tree.structure(job.trial), jax.tree.map(np.shape, job.trial)) for job in jobs)
    assert first[:2] == second[:2] and jax.tree.leaves(first[2]) == jax.tree.leaves(second[2])


@pytest.mark.parametrize("case", CASES)
def test_padding_changes_no_replicate(case, programs, monkeypatch):
    arguments = CASES[case] | {"replicates": 60, "keep": True}
    shared = jb.study(**arguments)
    assert programs()["Analysing"] == 1
    name = next(iter(arguments["layouts"]))
    monkeypatch.setattr(sharing, "WORTH_A_PROGRAM", -1)
    exact = jb.study(**arguments | {"layouts": {name: arguments["layouts"][name]}})
    assert programs()["Analysing"] == 2
    for own, other in ((shared.fits, exact.fits), (shared.summary, exact.summary)):
        own = own[own["layout"] == name].reset_index(drop=True)[other.columns]
        assert np.isfinite(other.select_dtypes("float")).any().any()
        pd.testing.assert_frame_equal(own, other, check_dtype=False, check_categorical=False, rtol=1e-6, atol=1e-9)


def test_a_study_takes_fewer_threads_to_keep_within_its_memory_or_is_refused(monkeypatch):
    def show_threads(run, *_):
        raise InterruptedError(f"{run.processes.threads} threads")

    monkeypatch.setattr("jaxblock.studies.running.StudyRun.tallies", show_threads)
    monkeypatch.setattr("jaxblock.runtime.placement.Placement.threads_for", lambda *_: 8)
    book = jb.layouts.complete_blocks(treatments=200, replicates=2, seed=1)
    for limit, error, message in (("0.03", InterruptedError, "^2 threads"), ("0.012", jb.JaxblockError, "every pair")):
        monkeypatch.setenv("JAXBLOCK_MEMORY_GB", limit)
        with pytest.raises(error, match=message):
            jb.study(book, {"block": 1, "residual": 1})
