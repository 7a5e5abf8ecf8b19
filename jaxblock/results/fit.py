"""`Fit`: one fitted trial, and everything that can be asked of it."""

import functools

import numpy as np
import pandas as pd
from scipy import sparse

from jaxblock.model.design import Design
from jaxblock.results import (
    likelihood_ratio,
    parameters,
    summary,
)
from jaxblock.results.analysis import Analysis
from jaxblock.results.fit_family import FamilyMethods
from jaxblock.results.fit_fixed import FixedEffectMethods
from jaxblock.results.fit_plots import PlotMethods
from jaxblock.results.fit_random import RandomEffectMethods
from jaxblock.results.fit_variances import VarianceMethods
from jaxblock.results.scales import coefficient_of_variation
from jaxblock.status import Status
from jaxblock.systems.choice import for_reuse
from jaxblock.systems.responses import weight_offsets


class Fit(FixedEffectMethods, RandomEffectMethods, VarianceMethods, PlotMethods, FamilyMethods):
    """The result of `jb.fit`.

    `ddf` is "kenward-roger", "satterthwaite", "asymptotic", or "pbkrtest", which is Kenward-Roger with a variance of
    zero still counted as estimated. The default is Kenward-Roger, or Satterthwaite after ML. A generalised
    model has "asymptotic" alone.
    A `term` of means is a fixed factor, or a combination such as "gen:nitro". Covariates are at their means unless `at`
    gives values. What is not estimable is NaN, and a column `note` then gives the reason.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self.formula: str = analysis.specification.formula.text
        self.method: str = analysis.method
        self.status: Status = analysis.status
        self.converged: bool = analysis.status <= Status.BOUNDARY
        self.iterations: int = analysis.iterations
        self.loglik: float = analysis.loglik  # of orthonormal error contrasts, or of y after ML
        self.n_obs: int = int(analysis.model.present.sum())

    @property
    def variances(self) -> pd.Series:
        """By term as written, then "residual"."""
        return parameters.reported(self._analysis, variances_only=True)

    @property
    def parameters(self) -> pd.Series:
        """The variances, with correlations and any other covariance parameters."""
        return parameters.reported(self._analysis)

    @property
    def params(self) -> np.ndarray:
        """The estimates as the pure functions take them, in the order of `design.parameter_names`."""
        return np.array(self._analysis.all_params)

    @property
    def components(self) -> pd.DataFrame:
        """The parameters with standard errors, ratios to the residual variance, and each term's number of levels."""
        return parameters.components(self._analysis)

    @property
    def history(self) -> pd.DataFrame:
        """The parameters and log-likelihood at the start and after each step of the run that ended highest."""
        analysis, covariance = self._analysis, self._analysis.model.covariance
        with analysis.likelihood.placement.scope():
            rows = [
                {name: float(v) for name, v in parameters.named_values(covariance, row[:-1]).items()}
                for row in analysis.history
            ]
        table = pd.concat([pd.DataFrame(rows), pd.DataFrame({"loglik": analysis.history[:, -1]})], axis=1)
        return table.set_axis(pd.Index([*range(len(rows) - 1), analysis.iterations], name="iteration"))

    @property
    def reml_criterion(self) -> float:
        """-2 loglik + log|X'X|, as lme4 and SAS print it. NaN after ML."""
        if self.method == "ml":
            return np.nan
        analysis = self._analysis
        log_gram = weight_offsets(analysis.system.least_squares, analysis.model.weights is not None)[0]
        return -2 * self.loglik + float(log_gram) + analysis.specification.aliasing.log_jacobian

    def _penalised(self, penalty: float) -> float:
        criterion = -2 * self.loglik if self.method == "ml" else self.reml_criterion
        return criterion + penalty * likelihood_ratio.parameter_count(self._analysis)

    @property
    def aic(self) -> float:
        """As lme4 counts: fixed effects and covariance parameters. Compare REML fits only with equal fixed effects."""
        return self._penalised(2)

    @property
    def bic(self) -> float:
        return self._penalised(float(np.log(self.n_obs)))

    @property
    def cv(self) -> float:
        """The residual standard deviation of a plot, as a percentage of the mean, with any transformation undone.

        It is NaN with several residual variances, a response below zero, or rows that are means with known errors.
        """
        if self.link != "identity":
            return 100 / self.dispersion**0.5 if self.family == "gamma" else np.nan
        variance = self.variances.get("residual", np.nan) + self.variances.get("nugget", 0)
        return coefficient_of_variation(self._analysis, variance)

    @functools.cached_property
    def design(self) -> Design:
        """For the pure functions and `fit_batch`."""
        return Design._of(
            for_reuse(self._analysis.model.rebased(standardised=False)), self._names, [self._analysis.specification]
        )

    @functools.cached_property
    def _names(self) -> list[str]:
        return self._analysis.specification.coding.column_names()

    def _coefficients(self, working: np.ndarray) -> np.ndarray:
        fixed = self._analysis.model.fixed
        known = fixed.order >= 0
        if self._analysis.separation.is_found:
            known = self._analysis.inference.estimable_coefficients
        return np.where(known, fixed.coefficients(working).T, np.nan)

    @property
    def coef(self) -> pd.Series:
        """The GLS estimates. NaN for a column that is aliased with earlier ones, or is infinite."""
        return pd.Series(self._coefficients(self._analysis.estimates), self._names, name="estimate")

    @property
    def vcov(self) -> pd.DataFrame:
        """(X'V⁻¹X)⁻¹, without Kenward and Roger's inflation."""
        half = self._coefficients(self._analysis.covariance)
        return pd.DataFrame(
            np.where(np.isnan(half[:1].T), np.nan, self._coefficients(np.nan_to_num(half))), self._names, self._names
        )

    def _coefficient_table(self, count: int | None = None) -> pd.DataFrame:
        """With the standard errors of the first `count`, or of all."""
        table = self.coef.to_frame().assign(std_error=np.nan)
        rows = self._analysis.model.fixed.working_weights(sparse.eye_array(len(table), format="csr")[:count])
        table.iloc[:count, 1] = np.sqrt(self._analysis.variances_of(rows, "asymptotic").covariance)
        return table.where(table["estimate"].notna())

    def _sections(self) -> list[summary.Section]:
        table = self._coefficient_table(summary.MOST_COEFFICIENTS + 3)
        figures = {"Log-likelihood": self.loglik, "REML criterion": self.reml_criterion, "AIC": self.aic}
        return summary.fit_sections(self._analysis, self.components, table, figures)

    def __repr__(self) -> str:
        return summary.as_text(self._sections())

    def _repr_html_(self) -> str:
        return summary.as_html(self._sections())
