"""`Fit`: one fitted trial, and everything that can be asked of it."""

import functools
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise

import jax
import numpy as np
import pandas as pd
from scipy import sparse

from jaxblock.analysis import summary
from jaxblock.analysis.estimands import entries, estimands
from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fixed import comparisons
from jaxblock.analysis.fixed.comparisons import Testing
from jaxblock.analysis.fixed.covariate_values import At
from jaxblock.analysis.fixed.deviance import deviance_table
from jaxblock.analysis.fixed.errors_of_differences import Differences, errors_of_differences
from jaxblock.analysis.fixed.hypotheses import anova_table
from jaxblock.analysis.fixed.means import Means, Names
from jaxblock.analysis.fixed.scales import coefficient_of_variation, inverse_of
from jaxblock.analysis.fixed.simple_effects import simple_effects
from jaxblock.analysis.notes import with_boundary_notes
from jaxblock.analysis.random import genetics
from jaxblock.analysis.random import means as random_means
from jaxblock.analysis.random.effects import RandomEffects
from jaxblock.analysis.random.factor_analysis import FactorAnalysis, factor_analysis
from jaxblock.analysis.random.heritability import heritability
from jaxblock.analysis.resampling import refits
from jaxblock.analysis.resampling.bootstrap import bootstrap_table
from jaxblock.analysis.resampling.randomisation import randomisation_table
from jaxblock.analysis.residuals import adequacy, prediction, spatial
from jaxblock.analysis.residuals.prediction_intervals import predictions_with_intervals
from jaxblock.analysis.selection import Selection
from jaxblock.analysis.storage import archive, saved_fit
from jaxblock.analysis.variances import intervals, likelihood_ratio, parameters
from jaxblock.argument_types import ContrastWeights, FilePath, Label, Table
from jaxblock.core.families.ordinal import Ordinal
from jaxblock.core.likelihood.simulation import refuse_frequencies
from jaxblock.core.systems.responses import weight_offsets
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.model.design import Design
from jaxblock.status import Status
from jaxblock.tables.inputs import as_names

TESTS = ("wald", "lrt", "bootstrap", "randomisation")


class Fit:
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

    # What was fitted.

    @property
    def family(self) -> str:
        """Such as "gaussian" or "binomial"."""
        return "gaussian" if self._analysis.model.family is None else self._analysis.model.family.name

    @property
    def link(self) -> str:
        """Such as "identity" or "logit"."""
        return "identity" if self._analysis.model.family is None else self._analysis.model.family.link_name

    @functools.cached_property
    def design(self) -> Design:
        """For the pure functions and `fit_batch`."""
        return refits.design_of(self._analysis)

    # The likelihood.

    @property
    def reml_criterion(self) -> float:
        """-2 loglik + log|X'X|, as lme4 and SAS print it. NaN after ML."""
        if self.method == "ml":
            return np.nan
        analysis = self._analysis
        log_gram = weight_offsets(analysis.system.least_squares, analysis.model.weights is not None)[0]
        return -2 * self.loglik + float(log_gram) + analysis.specification.aliasing.log_jacobian

    @property
    def aic(self) -> float:
        """As lme4 counts: fixed effects and covariance parameters. Compare REML fits only with equal fixed effects."""
        return self._penalised(2)

    @property
    def bic(self) -> float:
        return self._penalised(float(np.log(self.n_obs)))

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

    # The covariance parameters.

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

    def covariance(self, term: str | tuple[str, ...]) -> pd.DataFrame:
        """The covariance matrix among the effects of one level of a random term.

        Parameters
        ----------
        term
            A random term; or "residual", if that is unstructured or there are several traits; or terms that share a
            covariance, such as ("animal", "dam").

        Returns
        -------
        pandas.DataFrame
            A labelled square matrix, by trait or by column of the term.

        Raises
        ------
        JaxblockError
            If the model has no such term.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> fit.covariance("block").round(3).to_numpy().tolist()
        [[3.284]]
        """
        return parameters.covariance_matrix(self._analysis, term)

    @property
    def dispersion(self) -> float:
        """θ of a negative binomial, φ of nbinom1 or a Tweedie, a gamma's shape, or a beta's precision. Else NaN."""
        return np.nan if self._analysis.model.family is None else float(self.parameters.get("dispersion", np.nan))

    @property
    def thresholds(self) -> pd.Series:
        """Of an ordinal response, between each score and the next. They have mean zero. Empty for other families."""
        analysis, family, gaps = self._analysis, self._analysis.family, self._analysis.separation.gaps
        if not isinstance(family, Ordinal) or gaps is None:
            return pd.Series([], dtype=float, name="threshold")
        values = analysis.model.covariance.split(analysis.params)[-1]
        growth = family.thresholds(values * gaps.is_infinite)
        thresholds = np.where(np.abs(growth) > 1e-6, np.copysign(np.inf, growth), family.thresholds(values))
        return pd.Series(thresholds, [f"{low}|{high}" for low, high in pairwise(family.names)], name="threshold")

    @property
    def cv(self) -> float:
        """The residual standard deviation of a plot, as a percentage of the mean, with any transformation undone.

        It is NaN with several residual variances, a response below zero, or rows that are means with known errors.
        """
        if self._analysis.model.family is not None:
            return 100 / self.dispersion**0.5 if self.family == "gamma" else np.nan
        variance = self.variances.get("residual", np.nan) + self.variances.get("nugget", 0)
        return coefficient_of_variation(self._analysis, variance)

    def confint(
        self,
        parameters: Names | None = None,
        *,
        method: str = "profile",
        level: float = 0.95,
        replicates: int = 2000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Confidence intervals for covariance parameters and their ratios.

        Parameters
        ----------
        parameters
            Names such as "block" or "block/residual". By default all.
        method
            "profile", "wald", or "bootstrap" for a parametric percentile interval.
        level
            Of the confidence limits.
        replicates
            Of the bootstrap.
        seed
            Of the bootstrap.

        Returns
        -------
        pandas.DataFrame
            `estimate`, `lower` and `upper`, by parameter.

        Raises
        ------
        JaxblockError
            If a parameter or method is unknown, or the method is not offered for that parameter.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> print(fit.confint("residual").round(3))
                  estimate  lower  upper
        residual     0.134  0.038  1.188
        """
        return intervals.confidence_intervals(self._analysis, method, level, parameters, replicates, seed)

    def profile(self, parameter: str, values: Sequence[float] | None = None) -> pd.DataFrame:
        """The profile log-likelihood of a covariance parameter or a ratio.

        Parameters
        ----------
        parameter
            Such as "block" or "block/residual".
        values
            At which to find it. By default they span its 99% interval.

        Returns
        -------
        pandas.DataFrame
            A column for the parameter, and `loglik`.

        Raises
        ------
        JaxblockError
            If the parameter is unknown or held, or a value is outside its range.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> fit.profile("block", [1, 2, 4])["loglik"].round(3).tolist()
        [-9.76, -8.516, -8.338]
        """
        return intervals.Profile(self._analysis, parameter).table(values)

    def lrt(self, against: "str | Fit", *, replicates: int = 0, seed: int = 0) -> pd.Series:
        """A likelihood-ratio test, which allows for the boundary at zero.

        Parameters
        ----------
        against
            The name of a random term to leave out, or a nested `Fit`.
        replicates
            Responses to simulate under the smaller model. That test is exact if the model has no random term.
        seed
            Of the simulation.

        Returns
        -------
        pandas.Series
            `statistic`, `df` and `p_value`; with `replicates`, `p_simulated` too.

        Raises
        ------
        JaxblockError
            If the term is unknown, or the two likelihoods cannot be compared.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> fit.lrt("block").round(3).to_dict()
        {'statistic': 6.996, 'df': 1.0, 'p_value': 0.004}
        """
        if isinstance(against, Fit):
            return likelihood_ratio.compare_fits(self._analysis, against._analysis, replicates, seed)
        if not isinstance(against, str):
            raise JaxblockError(f"lrt needs the name of a random term or another Fit, not a {type(against).__name__}.")
        return likelihood_ratio.test_random_term(self._analysis, against, replicates, seed)

    def delta(self, function: Callable[[Mapping[str, jax.Array]], jax.Array | float]) -> pd.DataFrame:
        """A function of the parameters and the coefficients, with its standard error by the delta method.

        Parameters
        ----------
        function
            A JAX function of a dict by the names of `parameters` and `coef`, which returns one value or several.

        Returns
        -------
        pandas.DataFrame
            `estimate` and `std_error`, with a row for each value.

        Raises
        ------
        JaxblockError
            If the function names an unknown parameter, or JAX cannot differentiate it.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> print(fit.delta(lambda v: v["block"] / (v["block"] + v["residual"])).round(3))
           estimate  std_error
        0     0.961      0.044
        """
        return parameters.delta(self._analysis, function)

    # The fixed effects.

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

    def means(
        self,
        term: Names,
        by: Names | None = None,
        *,
        ddf: str | None = None,
        level: float = 0.95,
        at: At = None,
        letters: bool | str = False,
        scale: str = "link",
        of: str | None = None,
    ) -> pd.DataFrame:
        """Adjusted means, averaged with equal weights over the other fixed factors.

        Parameters
        ----------
        term
            A fixed factor, or a combination such as "gen:nitro". For a random factor, the means are predictions.
        by
            Other factors of the model, within whose levels the results are given.
        ddf
            "kenward-roger", "satterthwaite", "asymptotic" or "pbkrtest". The default is the first, or after ML the
            second. A generalised model has the third alone.
        level
            Of the confidence limits.
        at
            Values of covariates, such as {"dose": 10}, or the only levels of a factor to use. A list is averaged over,
            unless `term` or `by` names it. By default each covariate is at its mean.
        letters
            True for a letter display by Tukey's test, or the name of another adjustment.
        scale
            "link" for the scale of the analysis, or "response" to undo the link, or a transformation of the response.
            The errors are then by the delta method. Of an ordinal response it gives the mean score. With extra zeros
            or a hurdle it includes the zeros.
        of
            One of several predictors, such as "zero" or a parameter of a curve, in place of the response.

        Returns
        -------
        pandas.DataFrame
            The factors, `estimate`, `std_error`, `df`, `lower` and `upper`. A mean that is not estimable is NaN, with a
            `note`.

        Raises
        ------
        JaxblockError
            If a name is not that of a factor of the model, or an option is unknown.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> print(fit.means("gen").round(2))
          gen  estimate  std_error    df  lower  upper
        0   A      5.03       0.93  3.24   2.18   7.89
        1   B      6.67       0.93  3.24   3.81   9.52
        2   C      9.06       0.93  3.24   6.20  11.91
        """
        analysis = self._analysis if of is None else self._analysis.of(of)
        means = estimands(analysis, term, by, at, ddf, scale=scale)
        return self._means_table(analysis, means, ddf, level, letters, scale)

    def slopes(
        self,
        term: Names | None = None,
        by: Names | None = None,
        *,
        of: str,
        ddf: str | None = None,
        level: float = 0.95,
        at: At = None,
        letters: bool | str = False,
    ) -> pd.DataFrame:
        """The slope in a covariate at each level of a factor, on the scale of the analysis.

        Parameters
        ----------
        term
            A fixed factor, or a combination. By default there is one slope, averaged over the factors.
        by
            As for `means`.
        of
            The covariate. For a curve, the slope is that at its mean, or at its values in `at`.
        ddf
            As for `means`.
        level
            Of the confidence limits.
        at
            As for `means`.
        letters
            As for `means`.

        Returns
        -------
        pandas.DataFrame
            A table like that of `means`. To compare slopes, give `of` to `pairs` or `contrast`.

        Raises
        ------
        JaxblockError
            If `of` is no covariate of the fixed terms, or a factor is unknown.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("AB") * 6, "dose": [0, 0, 1, 1, 4, 4] * 2, "y": [1, 2, 2, 4, 4, 9, 2, 2, 3, 5, 4, 8]}
        >>> jb.fit("y ~ gen * dose", trial).slopes("gen", of="dose")["estimate"].round(2).tolist()
        [0.6, 1.56]
        """
        slopes = estimands(self._analysis, term or (), by, at, ddf, of)
        return self._means_table(self._analysis, slopes, ddf, level, letters, "link")

    def pairs(
        self,
        term: Names,
        by: Names | None = None,
        *,
        control: Label | Sequence[Label] | None = None,
        ddf: str | None = None,
        adjust: str | None = None,
        level: float = 0.95,
        at: At = None,
        scale: str = "link",
        side: str = "two-sided",
        of: str | None = None,
    ) -> pd.DataFrame:
        """Differences of adjusted means, first minus second. Each level of `by` is a family of its own.

        Parameters
        ----------
        term
            As for `means`.
        by
            Other factors, within whose levels the results are given.
        control
            A level to compare all others with, or a list of such levels. By default all pairs are compared.
        ddf
            As for `means`.
        adjust
            "tukey" (the default), "dunnett" (the default with a control), "holm", "bonferroni", "fdr" for Benjamini
            and Hochberg's false discovery rate, or "none". With one side and no control the default is "holm".
        level
            Of the confidence limits.
        at
            As for `means`.
        scale
            "response" gives ratios after a log, odds ratios after a logit, and otherwise differences of the responses.
            The column `note` says which. The tests stay on the scale of the analysis, and the limits agree with them.
        side
            "greater" or "less" tests whether the first is above, or below, the second.
        of
            A covariate, whose slopes are compared in place of the means; or one of several predictors.

        Returns
        -------
        pandas.DataFrame
            `first`, `second`, `estimate`, `std_error`, `df`, `t`, `p_value`, `lower` and `upper`.

        Raises
        ------
        JaxblockError
            If a factor, level or option is unknown.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> print(fit.pairs("gen", control="A")[["first", "second", "estimate", "p_value"]].round(3))
          first second  estimate  p_value
        0     B      A     1.633    0.025
        1     C      A     4.024    0.002
        """
        analysis, means = self._compared(term, by, at, ddf, of, scale)
        testing = Testing.of(level, adjust or comparisons.usual_adjustment(control, side), side)
        pairs = functools.partial(comparisons.pairs_table, analysis, means, control, scale=scale)
        return self._noted(means, ddf, pairs(ddf, testing), lambda other: pairs(other, Testing(level, "none")))

    def contrast(
        self,
        term: Names,
        weights: ContrastWeights | str,
        by: Names | None = None,
        *,
        joint: bool = False,
        ddf: str | None = None,
        adjust: str = "none",
        level: float = 0.95,
        at: At = None,
        scale: str = "link",
        side: str = "two-sided",
        of: str | None = None,
    ) -> pd.DataFrame:
        """Weighted sums of adjusted means.

        Parameters
        ----------
        term
            A fixed factor, or a combination such as "gen:nitro".
        weights
            A dict by level, or a sequence in the order of `means`. For several contrasts, a dict or list of those.
            "poly" gives the linear, quadratic and higher trends, in the levels' own values if they are numbers.
        by
            Other fixed factors, within whose levels the results are given.
        joint
            Gives one F test that all of the contrasts are zero.
        ddf
            As for `means`.
        adjust
            For multiplicity: "none", "holm", "bonferroni" or "fdr".
        level
            Of the confidence limits.
        at
            As for `means`.
        scale
            "response" gives ratios after a log or a logit, as `pairs` does, if the weights add up to zero. Otherwise it
            weights the means of the response, with errors by the delta method. The column `note` says which.
        side
            As for `pairs`.
        of
            As for `pairs`.

        Returns
        -------
        pandas.DataFrame
            `contrast` and the columns of `pairs`; or if `joint`, those of `anova`.

        Raises
        ------
        JaxblockError
            If a level is unknown, or the weights do not match the means.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> print(fit.contrast("gen", {"C against the rest": [-0.5, -0.5, 1]})[["contrast", "estimate", "t"]].round(2))
                     contrast  estimate      t
        0  C against the rest      3.21  11.29
        """
        analysis, means = self._compared(term, by, at, ddf, of, scale)
        testing = Testing.of(level, adjust, side, ("none",) if joint else ("none", "holm", "bonferroni", "fdr"))

        def table(ddf: str | None) -> pd.DataFrame:
            return comparisons.contrast_table(analysis, means, weights, joint, ddf, testing, scale)

        return self._noted(means, ddf, table(ddf), table)

    def sed(
        self, term: Names, by: Names | None = None, *, ddf: str | None = None, level: float = 0.95, at: At = None
    ) -> Differences:
        """Standard errors of the differences between adjusted means.

        Parameters
        ----------
        term
            As for `means`.
        by
            Other factors, within whose levels the results are given.
        ddf
            As for `means`.
        level
            Of the least significant difference.
        at
            As for `means`.

        Returns
        -------
        Differences
            An object with `matrix`, `minimum`, `mean`, `maximum`, `mean_variance` and `lsd`. Its table `kinds` has
            them for each kind of comparison, as a split or strip plot needs.

        Raises
        ------
        JaxblockError
            If a name is not that of a fixed factor, or an option is unknown.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> round(float(fit.sed("gen").mean), 3)
        0.328
        """
        return errors_of_differences(self._analysis, estimands(self._analysis, term, by, at, ddf), ddf, level)

    def select(
        self,
        term: str,
        by: Names | None = None,
        *,
        checks: Label | Sequence[Label] | None = None,
        fraction: float = 0.1,
        lower_is_better: bool = False,
        candidates: Sequence[Label] | None = None,
        at: At = None,
        scale: str = "link",
        draws: int = 10_000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Ranks fixed or random entries, compares them with the checks, and selects the best.

        The errors are those of the mixed model equations, with the variances taken as known.

        Parameters
        ----------
        term
            The factor of the entries.
        by
            Other factors, within whose levels each selection is made.
        checks
            Levels to compare with. They are ranked, and are no candidates. By default those of checks() in the formula.
        fraction
            The share of the candidates to select, rounded to a whole number from 1.
        lower_is_better
            As for a score of disease.
        candidates
            The only levels to choose among. Those of a kinship or pedigree need have no plots.
        at
            As for `means`.
        scale
            As for `means`. The chances do not depend on it, but for `p_better` with several checks.
        draws
            Joint draws of the true values, for `p_top`.
        seed
            Of those draws.

        Returns
        -------
        pandas.DataFrame
            Best first: `estimate`, `std_error` and `rank`; with checks, `versus_checks` (the entry less their mean),
            `versus_checks_error` and `p_better`; the chance `p_top` of being within the fraction; and `selected`.
            `attrs["gain"]` is the mean of the selected less that of all candidates.

        Raises
        ------
        JaxblockError
            If a factor or a level is unknown, or no candidate is estimable.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> table = jb.fit("y ~ gen + (1 | block)", trial).select("gen", checks="A", fraction=0.5)
        >>> table["gen"].tolist(), table["versus_checks"].round(2).tolist(), round(table.attrs["gain"], 2)
        (['C', 'B', 'A'], [4.02, 1.63, 0.0], 1.2)
        """
        means, checks = entries(self._analysis, term, by, at, checks, candidates, scale)
        return Selection(checks, fraction, bool(lower_is_better), scale, draws, seed).table(self._analysis, means)

    def anova(
        self,
        ddf: str | None = None,
        *,
        kind: str = "marginal",
        test: str = "wald",
        by: Names | None = None,
        at: At = None,
        within: Names | None = None,
        replicates: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Tests of the fixed terms.

        Parameters
        ----------
        ddf
            As for `means`.
        kind
            "marginal" for Type III tests, or "sequential" for Type I.
        test
            "wald" for F tests, or after ML "lrt" for likelihood-ratio tests, which refit the model for each term.
            "bootstrap" compares that ratio with those of draws from the ML fit without the term. "randomisation"
            compares F with those of the designs in which the term's labels are permuted.
        by
            Factors within whose levels the other terms are tested: their simple effects.
        at
            With `by`, as for `means`.
        within
            For "randomisation", the columns within whose levels the trial was randomised.
        replicates
            For those two, the draws or permutations. By default 2,000.
        seed
            Of the same.

        Returns
        -------
        pandas.DataFrame
            `num_df`, `den_df`, `F` and `p_value`, by term; with several traits, by trait and term. For a generalised
            model `den_df` is infinite, and F is Wald's χ² over `num_df`. "lrt" gives `df`, `chi_square` and `p_value`.
            A simulated p-value has its `mc_error`, and the number of fits that `failed`.

        Raises
        ------
        JaxblockError
            If an option is unknown, or does not suit the fit.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> fit.anova().loc["gen"].round(3).to_dict()
        {'num_df': 2.0, 'den_df': 3.024, 'F': 76.114, 'p_value': 0.003}
        """
        if test not in TESTS:
            raise unknown_name("test", test, TESTS)
        if test in ("lrt", "bootstrap") and ddf is not None:
            raise JaxblockError("A likelihood-ratio test has no denominator. Leave out ⟦ddf=⟧.")
        if within is not None and test != "randomisation":
            raise JaxblockError('⟦within=⟧ has no effect without ⟦test="randomisation"⟧.')
        if at is not None and by is None:
            raise JaxblockError("⟦at=⟧ has no effect on these tests without ⟦by=⟧.")
        if by is not None and (test, kind, replicates) != ("wald", "marginal", None):
            raise JaxblockError("Simple effects have marginal Wald tests alone. Leave out ⟦test=⟧ and ⟦kind=‖--kind⟧.")
        if by is not None:
            return simple_effects(self._analysis, by, at, ddf)
        if test in ("wald", "lrt"):
            if replicates is not None or seed:
                raise JaxblockError('⟦replicates=⟧ and ⟦seed=⟧ have no effect without ⟦test="bootstrap"⟧.')
            return anova_table(self._analysis, ddf, kind) if test == "wald" else deviance_table(self._analysis, kind)
        replicates = 2000 if replicates is None else replicates
        if test == "bootstrap":
            return deviance_table(self._analysis, kind, replicates, seed)
        return randomisation_table(self._analysis, ddf, kind, as_names(within), replicates, seed)

    def bootstrap(
        self, quantities: Names, *, level: float = 0.95, scale: str = "link", replicates: int = 2000, seed: int = 0
    ) -> pd.DataFrame:
        """Percentile intervals, from refits of responses that are simulated from this fit.

        Parameters
        ----------
        quantities
            Any of: a fixed factor, for its adjusted means; "coef"; "heritability(gen)", for Cullis's; and the name of a
            variance or another parameter.
        level
            Of the intervals.
        scale
            Of the means, as for `means`.
        replicates
            The number of draws.
        seed
            The same seed gives the same draws.

        Returns
        -------
        pandas.DataFrame
            By quantity: `estimate`, `lower`, `upper`, the `std_error` of the draws, and the number that `failed`.

        Raises
        ------
        JaxblockError
            If a quantity is unknown, or the fit is not by REML or ML.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> list(fit.bootstrap(["gen", "block"], replicates=200).index)
        ['gen[A]', 'gen[B]', 'gen[C]', 'block']
        """
        return bootstrap_table(self._analysis, self.coef, quantities, level, scale, replicates, seed)

    # The random effects.

    def blups(self, term: str) -> pd.DataFrame:
        """The predicted effects of a random term. Their errors allow for the estimation of the fixed effects.

        Parameters
        ----------
        term
            A random term, such as "gen" or "rep:block".

        Returns
        -------
        pandas.DataFrame
            The levels, `estimate`, `std_error`, `pev` and `reliability`. Every level of a kinship or pedigree has a
            row. The part of any genetic groups is in all but `reliability`.

        Raises
        ------
        JaxblockError
            If the model has no such random term.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> print(fit.blups("block").round(2))
          block  estimate  std_error   pev  reliability
        0     P     -0.83       0.94  0.88         0.73
        1     Q      2.10       0.94  0.88         0.73
        2     R     -2.00       0.94  0.88         0.73
        3     S      0.74       0.93  0.86         0.74
        """
        return RandomEffects(self._analysis, self._analysis.specification.random_term(term)).table()

    def pev(self, term: str) -> pd.DataFrame:
        """The full covariance matrix of the prediction errors of `blups`.

        Parameters
        ----------
        term
            A random term.

        Returns
        -------
        pandas.DataFrame
            A labelled square matrix.

        Raises
        ------
        JaxblockError
            If the model has no such random term, or the matrix would pass the memory limit.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> fit.pev("block").shape
        (4, 4)
        """
        return RandomEffects(self._analysis, self._analysis.specification.random_term(term)).error_matrix()

    def heritability(self, term: str, kind: str = "cullis", *, by: Names | None = None) -> float | pd.Series:
        """The heritability of the means of a factor.

        Parameters
        ----------
        term
            A random factor. A fixed one is made random, in a second fit.
        kind
            "cullis", "oakey", "piepho" (which refits with the factor fixed) or "standard".
        by
            Other factors, such as "env", in each of whose levels Cullis's heritability is wanted.

        Returns
        -------
        float or pandas.Series
            From 0 to 1. With `by`, one for each level.

        Raises
        ------
        JaxblockError
            If the term or `kind` is unknown, or that kind is not defined for the model.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> round(jb.fit("y ~ block + (1 | gen)", trial).heritability("gen"), 3)
        0.987
        """
        if by is None:
            return heritability(self._analysis, term, kind)
        if kind != "cullis":
            raise JaxblockError("Only Cullis's heritability is offered for each environment. Leave out ⟦kind=⟧.")
        return random_means.heritabilities(self._analysis, term, by)

    def genetic_parameters(self, term: str | tuple[str, ...]) -> pd.DataFrame:
        """A term's share of the variance of one record of each trait, and its correlations between traits.

        Parameters
        ----------
        term
            A random term, such as "animal". Terms that share a covariance are reported together.

        Returns
        -------
        pandas.DataFrame
            A row for each heritability and correlation, with `estimate` and a delta-method `std_error`.

        Raises
        ------
        JaxblockError
            If the model has no such random term.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> print(jb.fit("y ~ block + (1 | gen)", trial).genetic_parameters("gen").round(3))
               quantity trait other  estimate  std_error
        0  heritability     y  None     0.968      0.041
        """
        return genetics.genetic_parameters(self._analysis, term)

    def factor_analysis(self, term: str) -> FactorAnalysis:
        """Rotated loadings, the variance that they explain, and each genotype's scores, performance and stability.

        Parameters
        ----------
        term
            The grouping of a factor-analytic term, such as "gen".

        Returns
        -------
        FactorAnalysis
            With `loadings`, `specific`, `explained`, `scores` and `correlations`.

        Raises
        ------
        JaxblockError
            If the model has no such term.

        Examples
        --------
        >>> import jaxblock as jb
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> gen, env = np.divmod(np.arange(200) // 2, 5)
        >>> data = {"gen": gen, "env": env, "y": (1 + env) * rng.normal(size=20)[gen] + rng.normal(size=200)}
        >>> fit = jb.fit("y ~ env + (0 + env | gen)", data, factors="env", covariance={"gen": "fa(1)"})
        >>> list(fit.factor_analysis("gen").scores)
        ['factor1', 'overall_performance', 'rmsd']
        """
        return factor_analysis(self._analysis, term)

    @property
    def effective_dimensions(self) -> pd.Series:
        """The degrees of freedom that each random term uses, and those that are left for the residual."""
        return spatial.effective_dimensions(self._analysis)

    # The plots.

    @property
    def fitted(self) -> pd.Series:
        """Fixed and predicted random effects, for every row of the table: NaN for a row that was left out.

        Of a generalised model they are on the scale of the response, which for a binomial is a proportion.
        """
        return self._expected(random=True).rename("fitted")

    def predict(
        self,
        data: Table | None = None,
        random: bool | str | Sequence[str] = True,
        *,
        unseen: str = "warn",
        scale: str = "link",
        interval: str | None = None,
        level: float = 0.95,
        ddf: str | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Predictions for new rows, or for those that were fitted.

        Parameters
        ----------
        data
            A table with the model's columns. By default the fitted one.
        random
            True for all random terms, False for none, or their names. A level in a kinship is predicted from its
            relatives.
        unseen
            A random level that the trial lacks gets the effect zero, with "warn" or silently with "zero"; or "error".
        scale
            "link" or "response", as for `means`; or "probability", for a column of each score of an ordinal response.
        interval
            "confidence" for the limits of the expected response, or "prediction" for those of one new plot. That has a
            new residual, and a new level of each term that `random` leaves out.
        level
            Of the interval.
        ddf
            As for `means`. With random terms, confidence limits are normal.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A value for each row. It is NaN where a value is missing, or the prediction is not estimable. With an
            `interval` it is a table of `estimate`, `std_error`, `df`, `lower` and `upper`.

        Raises
        ------
        JaxblockError
            If a column is absent, or a fixed factor has a new level.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> fit.predict({"gen": ["A", "C"], "block": ["P", "P"]}).round(2).tolist()
        [4.2, 8.22]
        """
        terms = prediction.chosen_terms(self._analysis, random)
        if interval is not None:
            return predictions_with_intervals(self._analysis, data, terms, unseen, interval, level, ddf, scale)
        if (level, ddf) != (0.95, None):
            raise JaxblockError("⟦level=⟧ and ⟦ddf=⟧ have no effect without ⟦interval=⟧.")
        inverse = None if scale == "probability" else inverse_of(self._analysis, scale)
        if data is None:
            found = self._by_row(prediction.linear_predictor(self._analysis, terms, scale != "link"), "predicted")
        else:
            found = prediction.predict(self._analysis, data, terms, unseen, scale)
        if scale == "probability":
            return prediction.probabilities(self._analysis, found)
        return found if inverse is None else pd.Series(inverse.value(found.to_numpy()), found.index, name=found.name)

    def simulate(self, size: int, seed: int = 0) -> np.ndarray:
        """New responses from the fitted model: its fixed effects, with new random effects and residuals.

        Parameters
        ----------
        size
            How many responses.
        seed
            The same seed gives the same draws, and a larger `size` only adds rows.

        Returns
        -------
        numpy.ndarray
            An array of shape (size, rows of the table), for `fit_batch`. A row that was left out is NaN. Of a
            binomial it holds the successes.

        Raises
        ------
        JaxblockError
            If `size` or `seed` is no whole number, an estimated variance is negative, or the rows have frequencies.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> fit.simulate(100).shape
        (100, 9)
        """
        refuse_frequencies(self._analysis.model)
        return refits.responses(self._analysis, size, seed)

    @property
    def residuals(self) -> pd.Series:
        """Conditional residuals: the response less `fitted`."""
        return (self._observed - self._expected(random=True)).rename("residual")

    @property
    def marginal_residuals(self) -> pd.Series:
        """The response less the fixed effects."""
        return (self._observed - self._expected(random=False)).rename("residual")

    @property
    def pearson_residuals(self) -> pd.Series:
        """Each conditional residual over the standard deviation of its response, given the random effects."""
        analysis = self._analysis
        if analysis.model.family is not None:
            return self._by_row(adequacy.pearson(analysis), "pearson")
        return (self.residuals / np.sqrt(prediction.plot_variances(analysis))).rename("pearson")

    @property
    def studentized_residuals(self) -> pd.Series:
        """Each conditional residual over its own standard deviation."""
        return self._by_row(prediction.studentized(self._analysis, self.residuals.to_numpy()), "studentized")

    def quantile_residuals(self, replicates: int = 1000, seed: int = 0) -> pd.Series:
        """The place of each response among simulated ones. Under the model they are uniform, whatever the family.

        Each simulation draws new random effects, so plots that share an effect have related residuals.

        Parameters
        ----------
        replicates
            Responses to simulate.
        seed
            Of the simulation, and of the breaking of ties.

        Returns
        -------
        pandas.Series
            A number between 0 and 1 for every row of the table, or NaN for one that was left out.

        Raises
        ------
        JaxblockError
            If `replicates` or `seed` is no whole number.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABCABCABC"), "block": list("PPPQQQRRR"), "y": [4, 6, 9, 11, 17, 30, 0, 7, 3]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial, family="poisson")
        >>> int(fit.quantile_residuals().argmin())
        6
        """
        places = adequacy.quantile_residuals(self._analysis, replicates, seed)
        return pd.Series(places, self._analysis.specification.frame.index, name="quantile")

    def outliers(self, limit: float | None = None) -> pd.DataFrame:
        """The plots that lie far from what all the others predict for them, the farthest first.

        Parameters
        ----------
        limit
            The least size of `t` to list. By default it is Bonferroni's 5% point for the number of plots.

        Returns
        -------
        pandas.DataFrame
            Rows of the table, with their `file_row` if it was a file, the columns of the model, `response`, `fitted`,
            `residual`, `t` and Bonferroni's `p_value`.

        Raises
        ------
        JaxblockError
            If `limit` is not a number from zero.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> fit.outliers().empty
        True
        """
        table = spatial.located_outliers(self._analysis, limit, {})
        return table.drop(columns="record").set_axis(self._analysis.specification.frame.index[table.index])

    def overdispersion(self) -> pd.Series:
        """Pearson's χ² beside its degrees of freedom: the plots, less the fixed effects and the other parameters.

        Returns
        -------
        pandas.Series
            `chi_square`, `df`, their `ratio`, and the `p_value` of one so large.

        Raises
        ------
        JaxblockError
            If the response is not a count, or is 0 or 1 for every plot.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABCABCABC"), "block": list("PPPQQQRRR"), "y": [4, 6, 9, 11, 17, 30, 0, 7, 3]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial, family="poisson")
        >>> fit.overdispersion().round(2).to_dict()
        {'chi_square': 6.49, 'df': 5.0, 'ratio': 1.3, 'p_value': 0.26}
        """
        return adequacy.overdispersion(self._analysis)

    # Handing over. A report is made of a fit's own tables, so its module is imported when it is needed.

    def to_excel(
        self,
        path: FilePath,
        term: str,
        *,
        checks: Label | Sequence[Label] | None = None,
        fraction: float = 0.1,
        lower_is_better: bool = False,
        overwrite: bool = False,
    ) -> None:
        """Writes the command's workbook: summary, components, coefficients, anova, means, select, pairs and outliers.

        Parameters
        ----------
        path
            Ending in .xlsx.
        term
            The treatments.
        checks
            As for `select`. The pairs are then those with a check.
        fraction
            As for `select`.
        lower_is_better
            As for `select`.
        overwrite
            Whether to replace a file that is there.

        Returns
        -------
        None
            The file appears whole or not at all. Its summary states the model, the input and the version.

        Raises
        ------
        JaxblockError
            If the model has no such term, or the file cannot be written.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> jb.fit("y ~ gen + (1 | block)", trial).to_excel("trial.xlsx", "gen")
        """
        from jaxblock.analysis.reports.handing_over import Handover

        Handover.of_fit(self, term, checks, fraction, lower_is_better).write_workbook(path, overwrite)

    def to_html(
        self,
        path: FilePath,
        term: str,
        *,
        checks: Label | Sequence[Label] | None = None,
        fraction: float = 0.1,
        lower_is_better: bool = False,
        details: bool = False,
        overwrite: bool = False,
    ) -> None:
        """Writes the command's page: the ranking, the pairs, maps of the field, and the plots to check.

        Parameters
        ----------
        path
            Ending in .html.
        term
            The treatments.
        checks
            As for `to_excel`.
        fraction
            As for `select`.
        lower_is_better
            As for `select`.
        details
            Adds the variances, the tests and the methods.
        overwrite
            Whether to replace a file that is there.

        Returns
        -------
        None
            One file, with no script and no link to anything outside it.

        Raises
        ------
        JaxblockError
            If the model has no such term, or the file cannot be written.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> jb.fit("y ~ gen + (1 | block)", trial).to_html("trial.html", "gen")
        """
        from jaxblock.analysis.reports.handing_over import Handover

        Handover.of_fit(self, term, checks, fraction, lower_is_better).write_page(path, details, overwrite)

    def save(self, path: FilePath, *, overwrite: bool = False) -> None:
        """Keeps the fit, with its table, in a file that `jb.load` opens in this and every later release.

        Parameters
        ----------
        path
            Any name, such as "trial.jbfit".
        overwrite
            Whether to replace a file that is there.

        Returns
        -------
        None
            The file appears whole or not at all. It holds no pickle and no code.

        Raises
        ------
        JaxblockError
            If a label is neither text, a number nor a date, or the file cannot be written.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> jb.fit("y ~ gen + (1 | block)", trial).save("trial.jbfit")
        """
        archive.write_archive(path, saved_fit.content_of(self._analysis), overwrite)

    # Printing, and what the members above share.

    def __repr__(self) -> str:
        return summary.as_text(self._sections())

    def _repr_html_(self) -> str:
        return summary.as_html(self._sections())

    def _compared(
        self, term: Names, by: Names | None, at: At, ddf: str | None, of: str | None, scale: str
    ) -> tuple[Analysis, Means]:
        analysis = self._analysis
        if of is not None and of in analysis.specification.codings:
            analysis, of = analysis.of(of), None
        if of is not None and scale != "link":
            raise JaxblockError("Slopes are on the scale of the analysis. Leave out ⟦scale=⟧.")
        return analysis, estimands(analysis, term, by, at, ddf, of, scale)

    def _means_table(
        self, analysis: Analysis, means: Means, ddf: str | None, level: float, letters: bool | str, scale: str
    ) -> pd.DataFrame:
        table = comparisons.means_table(analysis, means, ddf, level, letters, scale)
        return self._noted(means, ddf, table, lambda other: means.functions.table(analysis, other))

    def _noted(
        self, means: Means, ddf: str | None, table: pd.DataFrame, table_for: Callable[[str], pd.DataFrame]
    ) -> pd.DataFrame:
        return table if means.functions.random else with_boundary_notes(self._analysis, ddf, table, table_for)

    def _penalised(self, penalty: float) -> float:
        criterion = -2 * self.loglik if self.method == "ml" else self.reml_criterion
        return criterion + penalty * likelihood_ratio.parameter_count(self._analysis)

    @functools.cached_property
    def _names(self) -> list[str]:
        return self._analysis.specification.coding.column_names()

    def _coefficients(self, working: np.ndarray) -> np.ndarray:
        known = parameters.known_coefficients(self._analysis)
        return np.where(known, self._analysis.model.fixed.coefficients(working).T, np.nan)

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

    def _by_row(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._analysis.specification.frame.index, name=name)

    def _expected(self, random: bool) -> pd.Series:
        return self._by_row(prediction.expected(self._analysis, prediction.chosen_terms(self._analysis, random)), "")

    @property
    def _observed(self) -> np.ndarray:
        observations, response = self._analysis.model.observations, self._analysis.specification.response
        return response / observations.trials if observations and observations.family.has_trials else response

    @property
    def _is_linear(self) -> bool:
        return self._analysis.model.family is None
