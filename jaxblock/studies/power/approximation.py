"""Power by the noncentral F distribution. It needs no simulation, so it finds the sizes that are worth simulating."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fitted.likelihood import Likelihood
from jaxblock.analysis.fixed.linear import f_test
from jaxblock.core.covariance.residuals import Residual, ResidualModel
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
    family, trials = model.observations.family, model.observations.trials
    *of_terms, values = model.covariance.split(trial.params)
    eta, step = expected + (0 if model.offset is None else model.offset), 1e-4
    slopes = (family.moments(trials, eta + step, values)[0] - family.moments(trials, eta - step, values)[0]) / (
        2 * step
    )
    weights = np.maximum(slopes**2 / np.maximum(family.moments(trials, eta, values)[1], 1e-300), 1e-8)
    params = np.concatenate([*of_terms, [1.0]])
    covariance = replace(model.covariance, residual=Residual((ResidualModel(),)))
    held = params  # so that no variance needs to be told from another
    return replace(model, covariance=covariance, weights=weights, held=held, offset=None, observations=None), params
