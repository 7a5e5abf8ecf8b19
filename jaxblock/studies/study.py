"""`study`: simulated trials, crossed over layouts, true values and estimators."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from numpy.typing import ArrayLike

from jaxblock.argument_types import ByLevel, FilePath, Label, Labelled, Precision, Table
from jaxblock.batches.processes import Processes
from jaxblock.core.likelihood.methods import USUAL
from jaxblock.core.likelihood.simulation import Distributions, Sampler
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.layouts.arguments import whole_number
from jaxblock.memory import memory_limit
from jaxblock.model.options import ModelOptions, takes_model_options
from jaxblock.runtime.placement import Devices, place
from jaxblock.studies import formulas, plan
from jaxblock.studies.descriptions import (
    definition_of,
    own_functions,
)
from jaxblock.studies.estimators import ESTIMATORS, StudyMethod, blocks_as
from jaxblock.studies.jobs import jobs_of, planned_trials
from jaxblock.studies.measures import DIMENSIONS
from jaxblock.studies.plan import Layout
from jaxblock.studies.recording import Statistic
from jaxblock.studies.request import OfLayout, StudyRequest
from jaxblock.studies.results import HEADLINE, ROOTS, TERMS, TEST_FIELDS, Study
from jaxblock.studies.running import StudyRun
from jaxblock.studies.storage import Folder, canonical

MOST_REPLICATES = 4_000_000_000  # they are numbered in 32 bits
TAKEN = (
    *(*DIMENSIONS, *ROOTS.values(), *HEADLINE, "t_size", "at_zero", "treatment_lost", *TEST_FIELDS, *TERMS),
    *(*(f"{term}_variance" for term in TERMS), "layout", "missing", "effect", "estimator", "replicate", "outcome"),
)


@takes_model_options
def study(
    layouts: Table | Sequence[Table] | Mapping[Label, Table],
    variances: Mapping[str, ArrayLike] | Labelled | Sequence[Mapping[str, ArrayLike]],
    *,
    effects: ArrayLike | Mapping[Label, ByLevel] = 0.0,
    missing: ArrayLike = 0.0,
    estimators: str | Sequence[str] | Mapping[str, str | Mapping[str, object]] = USUAL,
    replicates: int = 10_000,
    seed: int = 0,
    alpha: float = 0.05,
    baseline: str = "known",
    contrasts: Mapping[str, ByLevel] | None = None,
    statistics: Mapping[str, Statistic] | None = None,
    distribution: Distributions = "normal",
    keep: bool = False,
    treatment: str | Sequence[str] = "treatment",
    block: str | Sequence[str] = "auto",
    replicate: str | Sequence[str] | None = "auto",
    folder: FilePath | None = None,
    checkpoint_seconds: float = 30.0,
    precision: Precision = "float64",
    device: Devices | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    formula: str | None = None,
    mean: str | float | Mapping[str, str | float] | None = None,
    fraction: float | None = None,
    **options: Unpack[ModelOptions],
) -> Study:
    """Simulates trials for each layout, set of variances and rate of missing plots, and judges each estimator on them.

    Results do not depend on `chunk_size`. The number of devices or processes can change only their rounding.

    Parameters
    ----------
    layouts
        A field book, or a dict of them.
    variances
        "residual" and "block", or "row" and "col"; with a `formula`, all its parameters as a `Fit` names them. Each is
        a number or a list, and lists are crossed.
    effects
        How far the last treatment exceeds the others, or a list of that; or a dict of named sets of effects.
    missing
        The chance that a plot is lost, or a list of them.
    estimators
        Any of "reml", "ml", "yates", "cunningham-henderson", "shah", "henderson1", "henderson3", "minque",
        "intra-block", "ignore-blocks" and "known". With a `formula` it may be a dict by name, in which each is a
        method, another formula, or a dict of the options of `fit`. With a `family` the default is "ml".
    replicates
        Simulated trials for each scenario.
    seed
        The same seed gives the same trials.
    alpha
        The level of the tests.
    baseline
        The estimator that efficiency is relative to.
    contrasts
        Named weights on treatments, to be reported beside the average over pairs.
    statistics
        Named JAX functions of one analysed replicate.
    distribution
        As for `simulate`.
    keep
        Keeps every replicate.
    treatment
        The column of treatments, or a list of columns whose combinations they are.
    block
        As for `layouts.evaluate`, when there is no `formula`.
    replicate
        The same.
    folder
        Where the study is checkpointed. The same call resumes it.
    checkpoint_seconds
        The time between checkpoints.
    precision
        "float64" or "float32".
    device
        As for `fit_batch`.
    chunk_size
        The replicates in one call of the compiled program.
    progress
        Whether to show a bar.
    formula
        The true model, such as "~ treatment + rep + (1 | row)". Treatments in it are fixed or random. The options of
        a model need it. With a `family`, the variances, effects and figures are on the scale of the link.
    mean
        With a `formula`, a number or a column that adds to each plot's mean, or with a `family` to its predictor. With
        several predictors it is a dict of those, such as {"mean": 1, "zero": -1}.
    fraction
        Adds the statistic "gain": the true mean of this share of the treatments that look best, less that of all.
    **options
        Those of the true model.

    Returns
    -------
    Study
        A `Study`.

    Raises
    ------
    JaxblockError
        If an argument is wrong, an estimator does not suit a layout, or the folder holds another study.

    Examples
    --------
    >>> import jaxblock as jb
    >>> book = jb.layouts.complete_blocks(treatments=4, replicates=3, seed=1)
    >>> result = jb.study(book, {"block": 1, "residual": 1}, effects=3, estimators="known", replicates=200)
    >>> bool(result.table("f_power")["estimate"][0] > 0.9)
    True
    """
    placement = place(device, precision)
    tables = plan.named_tables(layouts)
    truth = formulas.true_model_options(formula, options)
    if estimators is USUAL:
        estimators = "ml" if "family" in truth else "reml"
    roles = {"treatment": treatment, "block": block, "replicate": replicate}
    books = _books(tables, truth, mean, roles)
    cells = plan.read_cells(books, variances, missing)
    chosen, reference, models = _estimators(estimators, baseline, truth)
    alpha = plan.number("alpha", alpha, 1e-10, 1)
    replicates, seed = whole_number("replicates", replicates, 1), whole_number("seed", seed, 0)
    if replicates > MOST_REPLICATES or seed >= 2**64:
        raise JaxblockError(f"replicates can be at most {MOST_REPLICATES:,}, and seed must be below 2**64.")
    chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
    interval = plan.number("checkpoint_seconds", checkpoint_seconds, 0)
    fraction = None if fraction is None else plan.number("fraction", fraction, 1e-10, 1)
    taken = (*TAKEN, *["accuracy"] * bool(models), *["gain"] * bool(fraction))
    named = plan.named("statistics", statistics, "functions", taken)
    of_layouts = _of_layouts(books, effects, contrasts, distribution)
    request = StudyRequest(
        of_layouts, cells, chosen, reference, models, named, replicates, seed, alpha, bool(keep), placement, fraction
    )
    request.require_memory()

    trials = planned_trials(request)
    with placement.scope():
        functions = {book: own_functions(book, named, own.distributions) for book, own in of_layouts.items()}
    definition = definition_of(request, functions)
    processes = Processes.of_all(placement, device, most_threads=memory_limit() // request.bytes_per_thread)
    jobs = jobs_of(request, trials, functions)
    processes.require_agreement(canonical([definition, chunk_size, folder is None]))
    store = None if folder is None else Folder(folder, processes.in_first)
    run = StudyRun(definition, placement, processes, chunk_size, store, interval)
    return Study(definition, run.tallies(jobs, progress))


def _of_layouts(books: list[Layout], effects: Any, contrasts: Any, distribution: Any) -> dict[Layout, OfLayout]:
    sets = [plan.read_effects(book, effects) for book in books]
    for book, (labels, values) in zip(books, sets, strict=True):
        if book.random_treatments and (values.any() or len(labels) > 1):
            raise JaxblockError("The treatments are random, so their effects are drawn. Leave out ⟦effects=⟧.")
    compared = [plan.read_contrasts(book, contrasts) for book in books]
    drawn = _distributions(books, distribution)
    return {
        book: OfLayout(*own, weights, drawn[book]) for book, own, weights in zip(books, sets, compared, strict=True)
    }


def _books(tables: dict[Any, Any], truth: dict[str, Any], mean: Any, roles: dict[str, Any]) -> list[Layout]:
    if truth["formula"] is None:
        for name, value in (truth | {"mean": mean}).items():
            if value is not None and not (name == "factors" and not len(value)):
                raise JaxblockError(f"⟦{name}=⟧ belongs to a model. Give that in ⟦formula=⟧.")
        return [plan.block_layout(name, table, roles) for name, table in tables.items()]
    if any(not isinstance(roles[name], str) or roles[name] != "auto" for name in ("block", "replicate")):
        raise JaxblockError("The formula says what the blocks are. Leave out ⟦block=⟧ and ⟦replicate=⟧.")
    return [formulas.model_layout(name, table, roles["treatment"], truth, mean) for name, table in tables.items()]


def _estimators(
    given: Any, baseline: str, truth: dict[str, Any]
) -> tuple[tuple[StudyMethod, ...], StudyMethod, dict[str, Any]]:
    """Those that are reported, the baseline, and with a formula the options of each model."""
    if truth["formula"] is None:
        if isinstance(given, Mapping):
            raise JaxblockError("Estimators with models of their own need the true model in ⟦formula=⟧.")
        names = plan.several("estimators", given)
        for name in (*names, baseline):
            if not isinstance(name, str) or name not in ESTIMATORS:
                raise unknown_name("estimator", name, ESTIMATORS)
        return (
            tuple(StudyMethod(name, name, blocks_as(name)) for name in names),
            StudyMethod(baseline, baseline, blocks_as(baseline)),
            {},
        )
    if isinstance(given, Mapping):
        named = dict(given)
    else:
        named = {name: name for name in plan.several("estimators", given)}
    plan.distinct("estimators", list(named))
    found, models = formulas.read_estimators({baseline: baseline} | named, truth)
    return tuple(found[name] for name in named), found[baseline], models


def _distributions(books: list[Layout], distribution: Any) -> dict[Layout, dict[str, str | Sampler]]:
    known = dict.fromkeys(term for book in books for term in book.draw_shapes)
    given = distribution if isinstance(distribution, Mapping) else dict.fromkeys(known, distribution)
    for term in given:
        if term not in known:
            raise unknown_name("term", term, known)
    return {book: {term: given.get(term, "normal") for term in book.draw_shapes} for book in books}
