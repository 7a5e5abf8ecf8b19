"""Power by the noncentral F distribution. It needs no simulation, so it finds the sizes that are worth simulating."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse, special

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fitted.likelihood import Likelihood
from jaxblock.analysis.fixed.linear import f_test
from jaxblock.core.covariance.residuals import Residual, ResidualModel
from jaxblock.core.families.observations import Observations
from jaxblock.core.likelihood.running import Host
from jaxblock.core.systems.model import MixedModel
from jaxblock.errors import collecting
from jaxblock.model import planning
from jaxblock.runtime.placement import place_on_host
from jaxblock.studies.power.trial import SizedTrial

MANY_DF = 1e6  # stands for infinity


class NoncentralF(NamedTuple):
    order: int
    df: float
    noncentrality: float

    def power(self, alpha: float) -> float:
        critical = special.fdtri(self.order, self.df, 1 - alpha)
        # Far beyond the critical value SciPy gives NaN.
        return 1 - float(np.nan_to_num(special.ncfdtr(self.order, self.df, self.noncentrality, critical)))

    def needed(self, alpha: float, target: float) -> float:
        """The noncentrality that has this power."""
        critical = special.fdtri(self.order, self.df, 1 - alpha)
        return float(special.ncfdtrinc(self.order, self.df, 1 - target, critical))


def distributions(trial: SizedTrial) -> list[NoncentralF]:
    """Of each test at the true variances, with Kenward and Roger's degrees of freedom unless it is asymptotic."""
    expected, has_df = trial.expected, trial.wanted.ddf != "asymptotic"
    model, params = _linear_model(trial, expected)
    coefficients = model.least_squares().coefficients(expected)
    # Only the scale of this response matters.
    noise = np.random.default_rng(0).normal(size=len(expected)) * np.sqrt(
        params[model.covariance.is_error_variance].sum() or 1
    )
    specification = replace(trial.specification, model=model, y=noise)
    with collecting():
        prepared = planning.prepared(model, reused=False, whole=False)
        likelihood = Likelihood.of(specification, prepared, Host(place_on_host(needs_float64=False)))
        analysis = Analysis.at(likelihood, "reml", np.asarray(likelihood.model.covariance.from_user(params)))
        found = []
        for rows in trial.hypotheses.values():
            covariance = analysis.matrices_of(sparse.csr_array(rows), "asymptotic").covariance
            values = rows @ coefficients
            df = f_test(analysis, rows, "kenward-roger")["den_df"] if has_df else MANY_DF
            df = min(df, MANY_DF) if df > 0 else 1.0
            found.append(NoncentralF(len(rows), df, float(values @ np.linalg.solve(covariance, values))))
    return found


def _linear_model(trial: SizedTrial, expected: np.ndarray) -> tuple[MixedModel, np.ndarray]:
    """The model itself; or for a family the working model, whose weights are the information of each plot."""
    model = trial.specification.model
    if model.observations is None:
        return model, trial.params
    *of_terms, values = model.covariance.split(trial.params)
    predictors = model.predictors
    eta = predictors.of_plots(expected + (0 if model.offset is None else predictors.in_one(model.offset)))
    with jax.enable_x64():
        weights = predictors.in_own_rows(_information(model.observations, eta, values))
    model = model.on_rows().keeping(weights > 0)
    params = np.concatenate([*of_terms, [1.0]])
    covariance = replace(model.covariance, residual=Residual((ResidualModel(),)))
    held = params  # so that no variance needs to be told from another
    return replace(model, covariance=covariance, weights=weights, held=held, offset=None, observations=None), params


def _information(observations: Observations, eta: np.ndarray, values: np.ndarray) -> np.ndarray:
    """On each predictor of each plot with the others known, as far as a mean and a variance tell it."""

    def moments(shift: np.ndarray | float) -> np.ndarray:
        return np.array(observations.moments(observations.on_link(eta + shift), values))

    variance = moments(0)[1]
    if np.isnan(variance).all():  # that of a user's family, from the spread of its draws
        on_link = observations.on_link(jax.numpy.broadcast_to(eta, (200, *eta.shape)))
        drawn = np.asarray(observations.draw(jax.random.key(0), on_link, values))
        variance = (np.abs(drawn - np.median(drawn, 0)).mean(0)) ** 2
    steps = np.diag(1e-5 * np.where(eta.any(0), np.abs(eta).max(0), 1))
    slopes = np.array([(moments(step) - moments(-step)) / (2 * step.max()) for step in steps])
    found = slopes[:, 0] ** 2 / np.maximum(variance, 1e-300)
    if observations.predictors.dispersion:
        found[-1] = np.nan_to_num(slopes[-1, 1] / variance, nan=1) ** 2 / 2
    return np.maximum(found, 1e-8 * np.clip(found.max(1, keepdims=True), 1e-100, 1)).T
