"""Percentile intervals by the parametric bootstrap, for means, coefficients, parameters and heritabilities."""

import re
from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from jaxblock.analysis.batch.tables import with_tables
from jaxblock.analysis.batch.wanted import RequestedTerms
from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fitted.related_fits import made_random
from jaxblock.analysis.fixed.comparisons import means_table
from jaxblock.analysis.fixed.linear import check_level
from jaxblock.analysis.fixed.separation import means_of
from jaxblock.analysis.random.effects import individuals_of
from jaxblock.analysis.random.heritability import heritability, predicted_levels
from jaxblock.analysis.resampling import refits
from jaxblock.analysis.variances.parameters import named_values, reported
from jaxblock.batches.batch import parts_of, run_parts
from jaxblock.batches.same_requests import SameRequests
from jaxblock.core.inference.tables import LinearFunctions, Requests
from jaxblock.errors import JaxblockError
from jaxblock.tables.inputs import as_names

_HERITABILITY = re.compile(r"heritability\((.+)\)")


def bootstrap_table(
    analysis: Analysis,
    coef: pd.Series,
    wanted: str | Sequence[str],
    level: float,
    scale: str,
    replicates: int,
    seed: int,
) -> pd.DataFrame:
    check_level(level)
    analysis.require_likelihood("The bootstrap")
    names = list(dict.fromkeys(as_names(wanted)))
    if not names or not all(isinstance(each, str) for each in names):
        raise JaxblockError('Name what to bootstrap, as in ["gen", "heritability(gen)", "coef"].')
    heritable = {name: match[1] for name in names if (match := _HERITABILITY.fullmatch(name))}
    estimates = {name: _estimates(analysis, coef, name, heritable.get(name), scale) for name in names}
    others = [name for name in names if name not in heritable]
    draws = {name: _heritabilities(analysis, term, replicates, seed) for name, term in heritable.items()}
    if others:
        found = refits.of_draws(analysis, replicates, seed, lambda Y: _figures(analysis, others, scale, Y))
        ends = np.cumsum([len(estimates[name]) for name in others])
        draws |= zip(others, np.split(found, ends[:-1], axis=1), strict=True)
    rows = [_limits(column, level) for name in names for column in draws[name].T]
    table = pd.concat(estimates.values()).rename_axis("quantity").to_frame("estimate")
    return table.assign(**pd.DataFrame(rows, table.index, ["lower", "upper", "std_error", "failed"]))


def _is_parameter(analysis: Analysis, name: str) -> bool:
    return name in analysis.model.covariance.reported_names


def _estimates(analysis: Analysis, coef: pd.Series, name: str, heritable: str | None, scale: str) -> pd.Series:
    if heritable is not None:
        return pd.Series({name: heritability(analysis, heritable, "cullis")})
    if name == "coef":
        return coef.rename(lambda each: f"coef[{each}]")
    if _is_parameter(analysis, name):
        return pd.Series({name: reported(analysis)[name]})
    means = means_of(analysis, name, None, None)
    labels = [f"{name}[{', '.join(map(str, row))}]" for row in means.labels.itertuples(index=False)]
    return means_table(analysis, means, "asymptotic", 0.95, False, scale)["estimate"].set_axis(labels)


def _figures(analysis: Analysis, names: list[str], scale: str, Y: np.ndarray) -> np.ndarray:
    terms = [name for name in names if name != "coef" and not _is_parameter(analysis, name)]
    parts = parts_of(refits.design_of(analysis), Y)
    options = refits.batch_options(analysis)
    options["coefficients"] = "coef" in names
    if terms:
        batch = with_tables(parts, RequestedTerms(terms, False, [], "asymptotic"), scale, options)
    else:
        batch = run_parts(parts, **options)[0]
    found = {"coef": batch.coef} | {term: batch.means[term].estimate for term in terms}
    if any(_is_parameter(analysis, name) for name in names):
        covariance = analysis.model.covariance.rebased(standardised=False)
        with analysis.likelihood.placement.scope():
            params = batch.params[:, : len(analysis.params)]
            found |= jax.vmap(lambda each: dict(named_values(covariance, each)))(params)
    return np.where(batch.converged[:, None], np.column_stack([np.asarray(found[name]) for name in names]), np.nan)


def _heritabilities(analysis: Analysis, term: str, replicates: int, seed: int) -> np.ndarray:
    """Cullis's. A fixed factor is made random, and drawn anew each time."""
    if any(variable.name == term for variable in analysis.specification.coding.values):
        analysis = made_random(analysis, term)
    random = analysis.specification.random_term(term)
    compared = 1.0 * predicted_levels(analysis, random)
    individuals = replace(individuals_of(analysis.specification, random), compared=compared)
    source = SameRequests(Requests(LinearFunctions((), (), ()), (individuals,), "asymptotic"))
    design = refits.design_of(analysis)

    def figures(Y: np.ndarray) -> np.ndarray:
        batch, tables = run_parts(parts_of(design, Y), **refits.batch_options(analysis), requests=[source])
        assert tables is not None
        return np.where(batch.converged, tables.heritabilities[0], np.nan)[:, None]

    return refits.of_draws(analysis, replicates, seed, figures)


def _limits(draws: np.ndarray, level: float) -> tuple[float, float, float, int]:
    """With the standard error and the failures. An infinite estimate is a draw like any other."""
    fitted = draws[~np.isnan(draws)]
    if len(fitted) < 2:
        return np.nan, np.nan, np.nan, len(draws) - len(fitted)
    lower, upper = np.quantile(fitted, [(1 - level) / 2, (1 + level) / 2], method="inverted_cdf")
    error = fitted.std(ddof=1) if np.isfinite(fitted).all() else np.inf
    return lower, upper, error, len(draws) - len(fitted)
