"""`Fit`: one fitted trial, and everything that can be asked of it."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxblock.errors import JaxblockError
from jaxblock.likelihood.backends.choice import for_reuse
from jaxblock.likelihood.backends.interface import Status, weight_offsets
from jaxblock.model.design import Design
from jaxblock.results import (
    comparisons,
    genetics,
    intervals,
    likelihood_ratio,
    parameters,
    prediction,
    resampling,
    spatial,
    summary,
)
from jaxblock.results.analysis import Analysis
from jaxblock.results.covariate_values import At
from jaxblock.results.heritability import heritability
from jaxblock.results.hypotheses import anova_table
from jaxblock.results.means import Names, adjusted_means
from jaxblock.results.notes import with_boundary_notes
from jaxblock.results.random_effects import RandomEffects


class Fit:
    """The result of `jb.fit`.

    `ddf` is "kenward-roger", "satterthwaite", "asymptotic", or "pbkrtest", which is Kenward-Roger with a variance of
    zero still counted as estimated. The default is Kenward-Roger, or Satterthwaite after ML.
    A `term` of means is a fixed factor, or a combination such as "gen:nitro". Covariates are at their means unless `at`
    gives values. What is not estimable is NaN, and a column `note` then gives the reason.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self.formula: str = analysis.specification.formula.text
        self.method: str = analysis.method
        on_edge = analysis.status == Status.CONVERGED and parameters.singular_terms(analysis)
        self.status: Status = Status.BOUNDARY if on_edge else analysis.status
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
        return np.array(self._analysis.user_params)

    @property
    def components(self) -> pd.DataFrame:
        """The parameters with standard errors, ratios to the residual variance, and each term's number of levels."""
        return parameters.components(self._analysis)

    @property
    def history(self) -> pd.DataFrame:
        """The parameters and log-likelihood at the start and after each step of the run that ended highest."""
        analysis, covariance = self._analysis, self._analysis.model.covariance
        with analysis.setting.placement.scope():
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
        log_gram = weight_offsets(analysis.backend.least_squares, analysis.model.weights is not None)[0]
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
        """The residual standard deviation as a percentage of the mean response. NaN if there are several."""
        mean = float(np.nanmean(self._analysis.specification.response))
        return (
            100 * float(np.sqrt(self.variances.get("residual", np.nan) + self.variances.get("nugget", 0))) / mean
            if mean
            else np.nan
        )

    @functools.cached_property
    def design(self) -> Design:
        """For the pure functions and `fit_batch`."""
        return Design._of(for_reuse(self._analysis.model.rebased(False)), self._names, [self._analysis.specification])

    @functools.cached_property
    def _names(self) -> list[str]:
        return self._analysis.specification.coding.column_names()

    def _coefficients(self, working: np.ndarray) -> np.ndarray:
        fixed = self._analysis.model.fixed
        return np.where(fixed.order >= 0, fixed.coefficients(working).T, np.nan)

    @property
    def coef(self) -> pd.Series:
        """The GLS estimates. NaN for a column that is aliased with earlier ones."""
        return pd.Series(self._coefficients(self._analysis.effects[0]), self._names, name="estimate")

    @property
    def vcov(self) -> pd.DataFrame:
        """(X'V⁻¹X)⁻¹, without Kenward and Roger's inflation."""
        half = self._coefficients(self._analysis.covariance)
        return pd.DataFrame(
            np.where(np.isnan(half[:1].T), np.nan, self._coefficients(np.nan_to_num(half))), self._names, self._names
        )

    def _by_row(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._analysis.specification.frame.index, name=name)

    @property
    def fitted(self) -> pd.Series:
        """Fixed and predicted random effects, for every row of the table: NaN for a row that was left out."""
        return self.predict().rename("fitted")

    @property
    def residuals(self) -> pd.Series:
        """Conditional residuals: the response less `fitted`."""
        return (self._analysis.specification.response - self.predict()).rename("residual")

    @property
    def marginal_residuals(self) -> pd.Series:
        """The response less the fixed effects."""
        return (self._analysis.specification.response - self.predict(random=False)).rename("residual")

    @property
    def studentized_residuals(self) -> pd.Series:
        """Each conditional residual over its own standard deviation."""
        return self._by_row(prediction.studentized(self._analysis, self.residuals.to_numpy()), "studentized")

    def predict(
        self, data: Any = None, random: bool | str | Sequence[str] = True, *, unseen: str = "warn"
    ) -> pd.Series:
        """For new rows, or those that were fitted, with all, none or the named `random` terms.

        A random level that the trial did not have gets the effect zero, with a warning, silently, or not at all, as
        `unseen` is "warn", "zero" or "error". One in a kinship is predicted from its relatives. A new fixed level is an
        error. A row with a missing value, or one that is not estimable, gives NaN.
        """
        terms = prediction.chosen_terms(self._analysis, random)
        if data is None:
            values, offset = prediction.fitted_values(self._analysis, terms), self._analysis.model.offset
            return self._by_row(values if offset is None else values + offset, "predicted")
        return prediction.predict(self._analysis, data, terms, unseen)

    def simulate(self, size: int, seed: int = 0) -> np.ndarray:
        """New responses from the fitted model: its fixed effects, with new random effects and residuals.

        Args:
            size: How many responses.
            seed: The same seed gives the same draws, and a larger `size` only adds rows.

        Returns:
            An array of shape (size, rows of the table), for `fit_batch`. A row that was left out is NaN.

        Raises:
            JaxblockError: If `size` or `seed` is no whole number, or an estimated variance is negative.
        """
        return resampling.draws(self._analysis, size, seed) + prediction.fitted_values(self._analysis, [])

    def means(
        self,
        term: Names,
        by: Names | None = None,
        *,
        ddf: str | None = None,
        level: float = 0.95,
        at: At = None,
        letters: bool | str = False,
    ) -> pd.DataFrame:
        """Adjusted means, averaged equally over other fixed factors. `letters` is True (Tukey) or an adjustment."""
        analysis, means = self._analysis, adjusted_means(self._analysis.specification, term, by, at)
        table = comparisons.means_table(analysis, means, ddf, level, letters)
        return with_boundary_notes(analysis, ddf, table, lambda other: means.functions.table(analysis, other))

    def pairs(
        self,
        term: Names,
        by: Names | None = None,
        *,
        control: Any = None,
        ddf: str | None = None,
        adjust: str | None = None,
        level: float = 0.95,
        at: At = None,
    ) -> pd.DataFrame:
        """First minus second, for all pairs or for each level against a `control`.

        `adjust` is "tukey" (the default), "dunnett" (the default with a control), "holm", "bonferroni" or "none". Each
        level of `by` is a family of its own.
        """
        means = adjusted_means(self._analysis.specification, term, by, at)
        pairs = functools.partial(comparisons.pairs_table, self._analysis, means, control, level=level)
        return with_boundary_notes(self._analysis, ddf, pairs(ddf, adjust), lambda other: pairs(other, "none"))

    def contrast(
        self,
        term: Names,
        weights: Any,
        by: Names | None = None,
        *,
        joint: bool = False,
        ddf: str | None = None,
        adjust: str = "none",
        level: float = 0.95,
        at: At = None,
    ) -> pd.DataFrame:
        """Weighted sums of adjusted means, or if `joint` one F test that all of them are zero.

        `weights` is a dict by level or a sequence in the order of `means`; for several, a dict or list of those.
        """
        means = adjusted_means(self._analysis.specification, term, by, at)

        def table(ddf: str | None) -> pd.DataFrame:
            return comparisons.contrast_table(self._analysis, means, weights, joint, ddf, adjust, level)

        return with_boundary_notes(self._analysis, ddf, table(ddf), table)

    def sed(
        self, term: Names, by: Names | None = None, *, ddf: str | None = None, level: float = 0.95, at: At = None
    ) -> comparisons.Differences:
        """Standard errors of differences: `matrix`, `minimum`, `mean`, `maximum`, `mean_variance` and the `lsd`."""
        return comparisons.errors_of_differences(
            self._analysis, adjusted_means(self._analysis.specification, term, by, at), ddf, level
        )

    def anova(self, ddf: str | None = None, *, kind: str = "marginal") -> pd.DataFrame:
        """Wald F tests of the fixed terms: "marginal" (Type III) or "sequential" (Type I)."""
        return anova_table(self._analysis, ddf, kind)

    def blups(self, term: str) -> pd.DataFrame:
        """Predicted effects of a random term, with prediction error variances (`pev`) and reliabilities."""
        return RandomEffects(self._analysis, self._analysis.specification.random_term(term)).table()

    def pev(self, term: str) -> pd.DataFrame:
        """The full covariance matrix of the prediction errors of `blups`."""
        return RandomEffects(self._analysis, self._analysis.specification.random_term(term)).error_matrix()

    def heritability(self, term: str, kind: str = "cullis") -> float:
        """Of the means of a random factor: "cullis", "oakey", "piepho" (which refits with it fixed) or "standard"."""
        return heritability(self._analysis, term, kind)

    @property
    def effective_dimensions(self) -> pd.Series:
        """The degrees of freedom that each random term uses, and those that are left for the residual."""
        return spatial.effective_dimensions(self._analysis)

    def outliers(self, limit: float | None = None) -> pd.DataFrame:
        """The plots that lie far from what all the others predict for them, the farthest first.

        Args:
            limit: The least size of `t` to list. By default it is Bonferroni's 5% point for the number of plots.

        Returns:
            Rows of the table, with `response`, `fitted`, `residual`, `t` and Bonferroni's `p_value`.

        Raises:
            JaxblockError: If `limit` is not a number from zero.
        """
        return spatial.outliers(self._analysis, limit)

    def covariance(self, term: str) -> pd.DataFrame:
        """The covariance matrix among the effects of one level of a random term, or of an unstructured "residual"."""
        return parameters.covariance_matrix(self._analysis, term)

    def genetic_parameters(self, term: str) -> pd.DataFrame:
        """A term's share of the variance of one record of each trait, and its correlations between traits."""
        return genetics.genetic_parameters(self._analysis, term)

    def delta(self, function: Callable[[Mapping[str, Any]], Any]) -> pd.DataFrame:
        """`estimate` and delta-method `std_error` of a JAX function of the dict of `parameters`, a row a value."""
        return parameters.delta(self._analysis, function)

    def confint(
        self,
        parameters: Names | None = None,
        *,
        method: str = "profile",
        level: float = 0.95,
        replicates: int = 2000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Intervals for covariance parameters and ratios such as "block/residual": "profile", "wald" or "bootstrap"."""
        return intervals.confidence_intervals(self._analysis, method, level, parameters, replicates, seed)

    def profile(self, parameter: str, values: Sequence[float] | None = None) -> pd.DataFrame:
        """The profile log-likelihood of a parameter or ratio, by default across its 99% interval."""
        return intervals.Profile(self._analysis, parameter).table(values)

    def lrt(self, against: "str | Fit", *, replicates: int = 0, seed: int = 0) -> pd.Series:
        """The likelihood-ratio test of a random term, given its name, or against a nested fit.

        `p_value` allows for the boundary at zero. With `replicates`, `p_simulated` is found from responses simulated
        under the smaller model, which is exact when that model has no random term.
        """
        if isinstance(against, Fit):
            return likelihood_ratio.compare_fits(self._analysis, against._analysis, replicates, seed)
        if not isinstance(against, str):
            raise JaxblockError(f"lrt needs the name of a random term or another Fit, not a {type(against).__name__}.")
        return likelihood_ratio.test_random_term(self._analysis, against, replicates, seed)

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
