"""`study`: simulated trials, crossed over layouts, true values and estimators."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.layouts.arguments import whole_number
from jaxblock.likelihood.simulation import Sampler, samplers
from jaxblock.memory import require_memory
from jaxblock.runtime.placement import place
from jaxblock.studies import plan
from jaxblock.studies.estimators import ESTIMATORS, assumed_models, true_model
from jaxblock.studies.fingerprints import fingerprint
from jaxblock.studies.hypotheses import critical_series
from jaxblock.studies.kernel import Statistic, Task, Trial
from jaxblock.studies.measures import DIMENSIONS, Replicate, Scenario
from jaxblock.studies.plan import Cell, Layout
from jaxblock.studies.processes import Team
from jaxblock.studies.results import HEADLINE, ROOTS, TERMS, TEST_FIELDS, Study
from jaxblock.studies.running import Job, Run, block_sizes, scope
from jaxblock.studies.storage import Folder, canonical, digest

MOST_REPLICATES = 4_000_000_000  # they are numbered in 32 bits
TAKEN = (
    *(*DIMENSIONS, *ROOTS.values(), *HEADLINE, "t_size", "at_zero", "treatment_lost", *TEST_FIELDS, *TERMS),
    *(*(f"{term}_variance" for term in TERMS), "layout", "missing", "effect", "estimator", "replicate", "outcome"),
)


def study(
    layouts: Any,
    variances: Any,
    *,
    effects: Any = 0.0,
    missing: Any = 0.0,
    estimators: Any = "reml",
    replicates: int = 10_000,
    seed: int = 0,
    alpha: float = 0.05,
    baseline: str = "known",
    contrasts: Mapping[str, Any] | None = None,
    statistics: Mapping[str, Statistic] | None = None,
    distribution: Any = "normal",
    keep: bool = False,
    treatment: Any = "treatment",
    block: Any = "auto",
    replicate: Any = "auto",
    folder: Any = None,
    checkpoint_seconds: float = 30.0,
    precision: Any = "float64",
    device: Any = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Simulates `replicates` trials for each layout, set of variances and rate of missing plots, and judges each
    estimator on the same trials under each set of effects.

    `layouts` is a field book or a dict of them; `treatment`, `block` and `replicate` name their columns, as in
    `layouts.evaluate`. `variances` gives "residual" and "block", or "row" and "col", each a number or a list. `effects`
    lists how far the last treatment exceeds the others, or is a dict of named sets of effects. `estimators` lists any
    of "reml", "ml", "yates", "cunningham-henderson", "shah", "henderson1", "henderson3", "minque", "intra-block",
    "ignore-blocks" and "known". Efficiency is relative to `baseline`.

    `contrasts` names weights on treatments, to be reported beside the average over pairs. `statistics` names JAX
    functions of one analysed replicate. `keep=True` keeps every replicate. With a `folder` the study is checkpointed,
    and the same call resumes it. Results do not depend on `chunk_size` or on the number of devices or processes.
    """
    placement = place(device, precision)
    books = plan.read_layouts(layouts, {"treatment": treatment, "block": block, "replicate": replicate})
    cells = plan.read_cells(books, variances, missing)
    chosen, alpha = tuple(plan.several("estimators", estimators)), plan.number("alpha", alpha, 1e-10, 1)
    for name in (*chosen, baseline):
        if not isinstance(name, str) or name not in ESTIMATORS:
            raise unknown_name("estimator", name, ESTIMATORS)
    replicates, seed = whole_number("replicates", replicates, 1), whole_number("seed", seed, 0)
    if replicates > MOST_REPLICATES or seed >= 2**64:
        raise JaxblockError(f"replicates can be at most {MOST_REPLICATES:,}, and seed must be below 2**64.")
    chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
    interval = plan.number("checkpoint_seconds", checkpoint_seconds, 0)
    functions = plan.named("statistics", statistics, "functions", TAKEN)
    sets = {book: plan.read_effects(book, effects) for book in books}
    weights = {book: plan.read_contrasts(book, contrasts) for book in books}
    drawn = _distributions(books, distribution)
    most, fits = max(len(book.treatments) for book in books), len(chosen) * len(sets[books[0]][0])
    require_memory(
        most**2 * (200 + 16 * fits), f"Comparing every pair of {most:,} treatments", "Study a smaller trial."
    )
    if keep:
        size = replicates * len(cells) * fits * (most + len(functions) + 7) * placement.dtype.itemsize
        require_memory(
            size, "Keeping every replicate", "Leave out ⟦keep=True⟧, and add what you need as ⟦statistics=⟧."
        )

    @functools.cache
    def trial(book: Layout, masked: bool) -> Trial:
        with jax.enable_x64():
            return Trial(true_model(book), book.treatment, assumed_models(book, (*chosen, baseline), masked))

    trials = [trial(cell.layout, cell.missing > 0) for cell in cells]
    with scope(placement):
        traced = [_trace_statistics(functions, book) for book in books]
        shapes = [_trace_distributions(book, drawn[book]) for book in books]
    definition = {
        "layouts": [_described(book) for book in books],
        "cells": [{"layout": cell.layout.name, "variances": cell.variances, "missing": cell.missing} for cell in cells],
        "effects": {"labels": sets[books[0]][0], "values": [sets[book][1].tolist() for book in books]},
        "contrasts": [{name: each.tolist() for name, each in weights[book].items()} for book in books],
        "statistics": {"names": list(functions), "digests": traced},
        "distribution": shapes,
        "estimators": list(chosen),
        "baseline": baseline,
        "replicates": replicates,
        "seed": seed,
        "alpha": alpha,
        "keep": bool(keep),
        "precision": placement.dtype.name,
    }
    team, jobs = Team.of(placement, device), []
    for cell, own in zip(cells, trials, strict=True):
        book = cell.layout
        task = Task(
            *(chosen, baseline, samplers(own.truth, drawn[book]), tuple(functions.items()), bool(keep)),
            *block_sizes(own, len(book.treatments), placement, chunk_size),
            *(team.mesh, digest(canonical([each[books.index(book)] for each in (traced, shapes)]))),
        )
        jobs.append(Job(task, own, _scenario(cell, sets[book][1], weights[book], seed, alpha)))
    team.require_agreement(canonical([definition, chunk_size, folder is None]))
    store = None if folder is None else Folder(folder, team.by_leader)
    return Study(definition, Run(definition, placement, team, chunk_size, store, interval).tallies(jobs, progress))


def _described(book: Layout) -> dict[str, Any]:
    codes = {"treatment": book.treatment, "replicate": book.replicate, **book.blocks}
    labels = {"name": book.name, "treatments": [str(each) for each in book.treatments], "terms": list(book.blocks)}
    return labels | {"codes": {role: each.tolist() for role, each in codes.items()}}


def _scenario(cell: Cell, effects: np.ndarray, contrasts: dict[str, np.ndarray], seed: int, alpha: float) -> Scenario:
    total = sum(cell.variances.values())
    unit = math.sqrt(total)
    shares: dict[str, Any] = {term: value / total for term, value in cell.variances.items()}
    centred = (effects - effects.mean(1, keepdims=True)) / unit
    key = np.array(divmod(seed, 2**32), np.uint32)  # that of jax.random.key(seed)
    return Scenario(key, unit, shares, cell.missing, centred, effects, contrasts, alpha, critical_series(alpha))


def _distributions(books: list[Layout], distribution: Any) -> dict[Layout, dict[str, str | Sampler]]:
    known = dict.fromkeys(term for book in books for term in book.variance_names)
    given = distribution if isinstance(distribution, Mapping) else dict.fromkeys(known, distribution)
    for term in given:
        if term not in known:
            raise unknown_name("term", term, known)
    return {book: {term: given.get(term, "normal") for term in book.variance_names} for book in books}


def _trace_distributions(book: Layout, drawn: dict[str, str | Sampler]) -> dict[str, str]:
    def traced(sampler: Sampler, shape: tuple[int, ...]) -> str:
        return fingerprint("A distribution", lambda key: sampler(key, shape), jax.random.key(0), shape)

    shapes = {term: (int(codes.max()) + 1, 1) for term, codes in book.blocks.items()}
    return {
        term: traced(each, shapes.get(term, book.treatment.shape)) if callable(each) else str(each)
        for term, each in drawn.items()
    }


def _trace_statistics(functions: dict[str, Statistic], book: Layout) -> list[str]:
    def shaped(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, jnp.result_type(float))

    n, v, variances = len(book.treatment), len(book.treatments), dict.fromkeys(book.variance_names, shaped())
    example = Replicate(shaped(n), variances, variances, shaped(v), shaped(v), shaped(v, v), *[shaped()] * 3)
    return [fingerprint(f"The statistic {name!r}", each, example, ()) for name, each in functions.items()]
