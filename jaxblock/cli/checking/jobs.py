"""The work that is done on a device and on the CPU, and how far their results lie apart."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxblock.analysis.batch.fit_batch import fit_batch
from jaxblock.analysis.fitting import fit
from jaxblock.cli.checking.kinds import ExampleModel
from jaxblock.model.design import model_of
from jaxblock.studies.scan.scan import scan
from jaxblock.studies.study import study

MOST_MARKERS = 10_000
TOLERANCES = {"float64": 1e-6, "float32": 1e-3}
MONTE_CARLO_ERRORS = 5  # float32 draws other random numbers, so two studies agree only to their sampling error


class Figures(NamedTuple):
    """With a row for each fit. A gap is a difference of `values` over their `scales`."""

    values: np.ndarray
    scales: np.ndarray


Run = Callable[..., Figures]  # of `device` and `precision`


def _scaled(variances: np.ndarray, effects: list[np.ndarray], converged: Any, latent: bool) -> Figures:
    """Variances are measured against their total, and effects and their errors against its root.

    On the `latent` scale of a link, a unit variance stands for the residual's.
    """
    total = variances.sum(1, keepdims=True) + latent
    values = np.concatenate([variances, *effects], 1, dtype=float)
    scales = np.where(np.arange(values.shape[1]) < variances.shape[1], total, total**0.5)
    return Figures(np.where(np.reshape(converged, (-1, 1)), values, np.nan), scales)


def one_fit(kind: ExampleModel, count: int) -> Run:
    def run(**placing: Any) -> Figures:
        found = fit(kind.formula, kind.data, **kind.options, **placing)
        tables = (found.means(kind.fixed), found.blups(kind.random))
        effects = [table[column].to_numpy()[None] for table in tables for column in ("estimate", "std_error")]
        return _scaled(found.variances.to_numpy()[None], effects, found.converged, found.link != "identity")

    return run


def _batch(designs: Any, responses: np.ndarray, **options: Any) -> Figures:
    found = fit_batch(designs, responses, progress=False, **options)
    effects = [each for means in found.means.values() for each in (means.estimate, means.std_error)]
    return _scaled(found.variances, effects, found.converged, model_of(designs).family is not None)


def complete_batch(kind: ExampleModel, count: int) -> Run:
    return functools.partial(_batch, kind.design(), kind.responses(count))


def batch_with_holes(kind: ExampleModel, count: int) -> Run:
    return functools.partial(_batch, kind.design(), kind.responses(count, missing=0.05))


def batch_with_means(kind: ExampleModel, count: int) -> Run:
    return functools.partial(_batch, kind.design(), kind.responses(count), means=kind.fixed, anova=kind.fixed)


def many_designs(kind: ExampleModel, count: int) -> Run:
    return functools.partial(_batch, kind.copies(count), kind.responses(count))


def simulation_study(kind: ExampleModel, count: int) -> Run:
    def run(**placing: Any) -> Figures:
        options = {"formula": "~" + kind.formula.partition("~")[2], "treatment": kind.fixed, **kind.options}
        found = study(kind.data, kind.truth, replicates=count, progress=False, **options, **placing)
        table = found.table("rmse")
        allowed = MONTE_CARLO_ERRORS * np.sqrt(2) * table["mc_error"].to_numpy()
        return Figures(table["estimate"].to_numpy()[None], allowed[None] / TOLERANCES["float32"])

    return run


def marker_scan(kind: ExampleModel, count: int) -> Run:
    fitted = fit(kind.formula, kind.data, **kind.options)
    lines = kind.data[kind.random].unique().tolist()
    markers = np.random.default_rng(0).binomial(2, 0.5, (len(lines), min(count, MOST_MARKERS)))

    def run(**placing: Any) -> Figures:
        table = scan(fitted, markers, kind.random, lines=lines, refits=0, progress=False, **placing).table
        return Figures(table[["estimate", "std_error"]].to_numpy(), table[["std_error"]].to_numpy())

    return run


JOBS: dict[str, Callable[[ExampleModel, int], Run]] = {
    "fit": one_fit,
    "batch": complete_batch,
    "holes": batch_with_holes,
    "means": batch_with_means,
    "designs": many_designs,
    "study": simulation_study,
    "scan": marker_scan,
}


def gap(found: Figures, reference: Figures) -> float:
    """The largest. It is infinite if a fit has a result on one side alone, or if none has any."""
    is_missing = np.isnan(reference.values)
    if is_missing.all() or not np.array_equal(np.isnan(found.values), is_missing):
        return np.inf
    return float(np.nanmax(np.abs(found.values - reference.values) / reference.scales))
