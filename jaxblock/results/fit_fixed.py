"""The methods of `Fit` for fixed effects: means, comparisons and tests."""

import functools
from typing import Any

import pandas as pd

from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.results import (
    comparisons,
    random_means,
)
from jaxblock.results.analysis import Analysis
from jaxblock.results.covariate_values import At
from jaxblock.results.deviance import deviance_table
from jaxblock.results.hypotheses import anova_table
from jaxblock.results.means import Names
from jaxblock.results.notes import with_boundary_notes
from jaxblock.results.separation import means_of


class FixedEffectMethods:
    _analysis: Analysis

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
            Values of covariates, such as {"dose": 10}. A list is averaged over, unless `term` or `by` names the
            covariate. By default each is at its mean.
        letters
            True for a letter display by Tukey's test, or the name of another adjustment.
        scale
            "link" for the scale of the analysis, or "response" to undo the link, or a transformation of the response.
            The errors are then by the delta method. Of an ordinal response it gives the mean score.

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
        if random_means.is_random_factor(self._analysis.specification, term):
            return random_means.means_table(self._analysis, str(term), by, at, ddf, level, letters, scale)
        analysis = self._analysis
        means = means_of(self._analysis, term, by, at)
        table = comparisons.means_table(analysis, means, ddf, level, letters, scale)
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
        scale: str = "link",
    ) -> pd.DataFrame:
        """Differences of adjusted means, first minus second. Each level of `by` is a family of its own.

        Parameters
        ----------
        term
            A fixed factor, or a combination such as "gen:nitro".
        by
            Other fixed factors, within whose levels the results are given.
        control
            A level to compare all others with, or a list of such levels. By default all pairs are compared.
        ddf
            As for `means`.
        adjust
            "tukey" (the default), "dunnett" (the default with a control), "holm", "bonferroni" or "none".
        level
            Of the confidence limits.
        at
            Values of covariates, such as {"dose": 10}. A list is averaged over. By default each is at its mean.
        scale
            "response" gives ratios after a log, odds ratios after a logit, and otherwise differences of the responses.
            The column `note` says which. The tests stay on the scale of the analysis, and the limits agree with them.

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
        means = means_of(self._analysis, term, by, at)
        pairs = functools.partial(comparisons.pairs_table, self._analysis, means, control, level=level, scale=scale)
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
        """Weighted sums of adjusted means.

        Parameters
        ----------
        term
            A fixed factor, or a combination such as "gen:nitro".
        weights
            A dict by level, or a sequence in the order of `means`. For several contrasts, a dict or list of those.
        by
            Other fixed factors, within whose levels the results are given.
        joint
            Gives one F test that all of the contrasts are zero.
        ddf
            As for `means`.
        adjust
            For multiplicity: "none", "holm" or "bonferroni".
        level
            Of the confidence limits.
        at
            Values of covariates, such as {"dose": 10}. A list is averaged over. By default each is at its mean.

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
        means = means_of(self._analysis, term, by, at)

        def table(ddf: str | None) -> pd.DataFrame:
            return comparisons.contrast_table(self._analysis, means, weights, joint, ddf, adjust, level)

        return with_boundary_notes(self._analysis, ddf, table(ddf), table)

    def sed(
        self, term: Names, by: Names | None = None, *, ddf: str | None = None, level: float = 0.95, at: At = None
    ) -> comparisons.Differences:
        """Standard errors of the differences between adjusted means.

        Parameters
        ----------
        term
            A fixed factor, or a combination such as "gen:nitro".
        by
            Other fixed factors, within whose levels the results are given.
        ddf
            As for `means`.
        level
            Of the least significant difference.
        at
            Values of covariates, such as {"dose": 10}. A list is averaged over. By default each is at its mean.

        Returns
        -------
        Differences
            An object with `matrix`, `minimum`, `mean`, `maximum`, `mean_variance` and `lsd`.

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
        return comparisons.errors_of_differences(self._analysis, means_of(self._analysis, term, by, at), ddf, level)

    def anova(self, ddf: str | None = None, *, kind: str = "marginal", test: str = "wald") -> pd.DataFrame:
        """Tests of the fixed terms.

        Parameters
        ----------
        ddf
            As for `means`.
        kind
            "marginal" for Type III tests, or "sequential" for Type I.
        test
            "wald" for F tests, or after ML "lrt" for likelihood-ratio tests, which refit the model for each term.

        Returns
        -------
        pandas.DataFrame
            `num_df`, `den_df`, `F` and `p_value`, by term; with several traits, by trait and term. For a generalised
            model `den_df` is infinite, and F is Wald's χ² over `num_df`. "lrt" gives `df`, `chi_square` and `p_value`.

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
        if test not in ("wald", "lrt"):
            raise unknown_name("test", test, ("wald", "lrt"))
        if test == "lrt" and ddf is not None:
            raise JaxblockError("A likelihood-ratio test has no denominator. Leave out ⟦ddf=⟧.")
        return anova_table(self._analysis, ddf, kind) if test == "wald" else deviance_table(self._analysis, kind)
